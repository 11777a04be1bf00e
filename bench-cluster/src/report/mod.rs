//! The HTML report: one file, with its data, script and style inside.

mod scene;

use serde::Serialize;
use serde_json::{Value, json};

pub(crate) use self::scene::{Overlay, Scene};
use crate::metrics::Bucket;
use crate::{Comparison, Outcome, Run};

const PAGE: &str = include_str!("page.html");
const STYLE: &str = include_str!("page.css");
const SCRIPTS: [&str; 4] = [
    include_str!("draw.js"),
    include_str!("playback.js"),
    include_str!("closeup.js"),
    include_str!("page.js"),
];

/// What the report shows of one run beyond its totals.
#[derive(Clone, Debug, Serialize)]
pub(crate) struct Closeup {
    /// As text, since JavaScript rounds large numbers.
    hosts: Vec<String>,
    /// The places of sender and receiver in `hosts`; then sent, received and false hits.
    pairs: Vec<[u64; 5]>,
    /// The channel; then sends, receptions and false hits.
    channels: Vec<[u64; 4]>,
    overlay: Option<Overlay>,
}

impl Closeup {
    /// Needs the outcome's breakdown.
    pub(crate) fn of(outcome: &Outcome, overlay: Option<Overlay>) -> Option<Self> {
        let breakdown = outcome.breakdown.as_ref()?;
        let place = |number| breakdown.by_host.partition_point(|host| host.host < number) as u64;
        let pairs = breakdown.by_pair.iter().map(|pair| {
            let counts = pair.counts;
            [place(pair.from), place(pair.to), counts.sent, counts.received, counts.false_hits]
        });
        let channels = breakdown.by_channel.iter().map(|channel| {
            let counts = channel.counts;
            [channel.channel.0.into(), counts.sends, counts.receptions, counts.false_hits]
        });
        let hosts = breakdown.by_host.iter().map(|host| host.host.to_string()).collect();
        Some(Self { hosts, pairs: pairs.collect(), channels: channels.collect(), overlay })
    }
}

impl Comparison {
    /// The report. `workload` names what was run, and may be any text.
    pub fn to_html(&self, workload: &str) -> String {
        let runs: Vec<_> = self.runs.iter().map(run).collect();
        let data = json!({ "workload": workload, "runs": runs, "scene": self.scene });
        // Inside a script element, only `<` can end the data or change how it is read.
        let data = data.to_string().replace('<', "\\u003c");
        let page = PAGE.replace("/*STYLE*/", STYLE).replace("/*SCRIPT*/", &SCRIPTS.concat());
        page.replacen("/*DATA*/", &data, 1)
    }
}

fn run(run: &Run) -> Value {
    let outcome = &run.outcome;
    let series = |value: fn(&Bucket) -> u64| outcome.buckets.iter().map(value).collect::<Vec<_>>();
    json!({
        "gak": outcome.gak,
        "fabric": outcome.fabric,
        "channels": outcome.channels,
        "hosts": run.hosts_offered,
        "entities": run.entities,
        "duration_s": outcome.duration_s,
        "slip_s": outcome.slip_s,
        "bucket_s": outcome.bucket_s,
        "total": outcome.figures,
        "joins": series(|bucket| bucket.figures.counts.node.joins),
        "leaves": series(|bucket| bucket.figures.counts.node.leaves),
        "needed": series(|bucket| bucket.figures.counts.node.oracle_accesses),
        "spent": series(|bucket| bucket.figures.system_traffic),
        "closeup": run.closeup,
    })
}
