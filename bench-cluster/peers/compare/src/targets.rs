//! The goals that gak is held to, as ratios within one run.

use gak_probe::Wait;

use crate::Results;
use crate::battles::{Cost, Replanning};
use crate::contenders::{Medium, Side};
use crate::samples::Row;

use Bound::{AtLeast, AtMost, Below};

#[derive(Clone, Copy)]
pub enum Bound {
    AtLeast(f64),
    AtMost(f64),
    Below(f64),
}

pub struct Target {
    pub what: String,
    pub figure: f64,
    pub bound: Bound,
}

impl Target {
    pub fn is_met(&self) -> bool {
        match self.bound {
            AtLeast(bound) => self.figure >= bound,
            AtMost(bound) => self.figure <= bound,
            Below(bound) => self.figure < bound,
        }
    }
}

#[derive(Default)]
struct Targets(Vec<Target>);

impl Targets {
    /// A target whose terms were not both measured is left out.
    fn ratio(&mut self, what: String, over: Option<f64>, under: Option<f64>, bound: Bound) {
        self.0.extend(over.zip(under).map(|(a, b)| Target { what, figure: a / b, bound }));
    }
}

/// Every target that these results can judge.
pub fn judge(results: &Results) -> Vec<Target> {
    let mut targets = Targets::default();
    pairs(&results.rows, &mut targets);

    if let Some(Replanning { planning, fixed }) = &results.replanning {
        let [with, without] = [planning, fixed].map(|run| run.latency.map(|l| l.p99_us));
        targets.ratio("p99 with replans / without".into(), with, without, Below(2.0));
        let replans = planning.counters.get("replans").copied();
        targets.ratio("replans done / due".into(), replans, Some(Replanning::DUE), AtLeast(1.0));
    }

    for costs in results.costs.chunk_by(Cost::same_battle) {
        let of = |gak| costs.iter().find(|c| c.gak == gak).map(|c| c.cpu_ns_per_delivery);
        let others = costs.iter().filter(|c| c.gak != "cover").map(|c| c.cpu_ns_per_delivery);
        let what = |ratio| format!("CPU on {}: {ratio}", costs[0].battle());
        targets.ratio(what("broadcast / cover"), of("broadcast"), of("cover"), AtLeast(3.0));
        targets.ratio(
            what("cover / best other"),
            of("cover"),
            others.reduce(f64::min),
            AtMost(1.1),
        );
    }

    for scale in results.scales.iter().filter(|scale| scale.gak == "cover") {
        let what = format!("entities within 1 ms on {} / 100,000", scale.fabric);
        targets.ratio(what, Some(scale.entities.into()), Some(1e5), AtLeast(1.0));
    }
    targets.0
}

/// Where a contender ran in both ways of waiting, its better figure stands. Every peer is reliable.
fn pairs(rows: &[Row], targets: &mut Targets) {
    let named = |name: &str| rows.iter().filter(|row| row.name == name).collect::<Vec<_>>();
    let fastest = |rows: &[&Row]| rows.iter().filter_map(|row| row.per_s()).reduce(f64::max);
    let least = |rows: &[&Row], figure: fn(&Row) -> Option<f64>| {
        rows.iter().filter_map(|row| figure(row)).reduce(f64::min)
    };
    let is_peer = |row: &&Row| row.side == Side::Peer && row.medium == Medium::Network;
    let peers: Vec<_> = rows.iter().filter(is_peer).collect();

    for cast in ["unicast", "multicast"] {
        let gak = fastest(&named(&format!("gak {cast}")));
        let reliable = fastest(&named(&format!("gak {cast}, reliable")));
        let raw = fastest(&named(&format!("raw {cast}")));
        let what = |ratio| format!("{cast} throughput: {ratio}");
        targets.ratio(what("best effort / fastest peer"), gak, fastest(&peers), AtLeast(4.0));
        targets.ratio(what("best effort / raw"), gak, raw, AtLeast(0.5));
        targets.ratio(what("reliable / fastest peer"), reliable, fastest(&peers), AtLeast(2.0));
    }

    for (wait, waiting) in [(Wait::Spin, "spinning"), (Wait::Block, "blocking")] {
        let [gak, raw, peers] = [named("gak unicast"), named("raw unicast"), peers.clone()]
            .map(|rows| rows.into_iter().filter(|row| row.wait == wait).collect::<Vec<_>>());
        let what = |ratio| format!("{waiting} round trip: {ratio}");
        let (p50, p99) = (least(&gak, Row::p50_us), least(&gak, Row::p99_us));
        targets.ratio(what("p50 / best peer's"), p50, least(&peers, Row::p50_us), Below(1.0));
        targets.ratio(what("p99 / best peer's"), p99, least(&peers, Row::p99_us), Below(1.0));
        targets.ratio(what("p50 / raw"), p50, least(&raw, Row::p50_us), AtMost(1.3));
    }

    let aeron = named("Aeron IPC");
    for name in ["gak shm", "gak shm, reliable"] {
        let gak = named(name);
        let what = |ratio| format!("{}: {ratio} / Aeron IPC's", name.trim_start_matches("gak "));
        targets.ratio(what("throughput"), fastest(&gak), fastest(&aeron), AtLeast(1.5));
        let [gak, aeron] = [&gak, &aeron].map(|rows| least(rows, Row::p50_us));
        targets.ratio(what("round trip"), gak, aeron, AtMost(1.0));
    }

    let [many, one] = ["gak unicast, 100,000 tags", "gak unicast"].map(|n| fastest(&named(n)));
    targets.ratio("throughput: 100,000 tags / one".into(), many, one, AtLeast(0.7));
}
