//! The results in Markdown.

use gak_probe::Outcome;

use crate::Results;
use crate::battles::Replanning;
use crate::contenders::Medium;
use crate::samples::{RATES, Row, Trials, median};
use crate::targets::{self, Bound, Verdict};

pub fn markdown(results: &Results) -> String {
    let [light, heavy] = RATES.map(|rate| format!("one way at {}k/s", rate / 1000));
    let pairs = format!("contender | wait | M/s | range | lost | round trip | {light} | {heavy}");
    let on = |medium| results.rows.iter().filter(move |row| row.medium == medium).map(pair);

    let targets = targets::judge(results).into_iter().map(|target| {
        let bound = match target.bound {
            Bound::AtLeast(bound) => format!("≥ {bound}"),
            Bound::AtMost(bound) => format!("≤ {bound}"),
            Bound::Below(bound) => format!("< {bound}"),
        };
        let [all, near, far] =
            target.figures.map(|ratio| ratio.map_or(String::new(), |r| format!("{r:.2}")));
        let verdict = match target.verdict() {
            Verdict::Met => "met",
            Verdict::Partly => "**partly**",
            Verdict::Missed => "**missed**",
        };
        format!("{} | {bound} | {all} | {near} | {far} | {verdict}", target.what)
    });
    let replanning = results.replanning.iter().flat_map(|Replanning { planning, fixed }| {
        [("cover", planning), ("unicast", fixed)].map(|(gak, run)| {
            let count = |name| run.counters.get(name).copied().unwrap_or_default();
            let one_way = latency(run.latency.map(|l| l.p50_us), run.latency.map(|l| l.p99_us));
            format!("{gak} | {} | {:.0} ms | {one_way}", count("replans"), count("planning_ms"))
        })
    });
    let costs = results.costs.iter().map(|cost| {
        format!(
            "{} | {} | {} | {} | {:.2} | {:.2} | {:.0}% | {}",
            cost.hosts,
            cost.rate,
            cost.gak,
            figure(cost.cpu_ns_per_delivery / 1e3),
            cost.cores,
            cost.packets_per_delivery,
            cost.efficiency * 100.0,
            share(cost.loss),
        )
    });
    let scales = results.scales.iter().map(|scale| {
        let p99 = |entities: u32| {
            let steps = scale
                .steps
                .iter()
                .filter(|step| step["entities"] == entities && step["void"] != true);
            median(steps.filter_map(|step| step["p99_us"].as_f64())).map_or(String::new(), figure)
        };
        format!(
            "{} | {} | {} | {} | {} | {} of {}",
            scale.fabric,
            scale.gak,
            scale.entities,
            p99(scale.entities),
            p99(2 * scale.entities),
            scale.steps.iter().filter(|step| step["void"] == true).count(),
            scale.steps.len(),
        )
    });
    [
        format!("The hypervisor took {} of the processors' time.\n\n", share(results.stolen)),
        table("Targets", "ratio | target | measured | near | far | verdict", targets),
        table("Network", &pairs, on(Medium::Network)),
        table("Shared memory", &pairs, on(Medium::SharedMemory)),
        table("Replanning", "GAK | replans | time planning | one way", replanning),
        table(
            "CPU",
            "hosts | Hz | GAK | µs a delivery | cores | packets a delivery | efficiency | lost",
            costs,
        ),
        table(
            "Scale",
            "fabric | GAK | entities | p99, µs | p99 at twice as many, µs | battles void",
            scales,
        ),
    ]
    .concat()
}

fn table(title: &str, header: &str, rows: impl Iterator<Item = String>) -> String {
    let rows: String = rows.map(|row| format!("| {row} |\n")).collect();
    let rule = "---|".repeat(header.split('|').count());
    if rows.is_empty() { rows } else { format!("## {title}\n\n| {header} |\n|{rule}\n{rows}\n") }
}

fn pair(row: &Row) -> String {
    let millions = || row.floods().map(|flood| flood.value.per_s / 1e6);
    let range = [millions().fold(f64::MAX, f64::min), millions().fold(0.0, f64::max)].map(figure);
    let [light, heavy] = [0, 1].map(|at| {
        let median = |of: fn(&Outcome) -> Option<f64>| {
            median(row.samples.iter().filter_map(|s| of(s.paced[at].as_ref()?)))
        };
        let text =
            latency(median(|o| Some(o.latency?.p50_us)), median(|o| Some(o.latency?.p99_us)));
        match median(|outcome| Some(outcome.loss)) {
            Some(loss) if loss > 0.0 => format!("{text}, {} lost", share(loss)),
            _ => text,
        }
    });
    format!(
        "{} | {} | {} | {} | {} | {} | {light} | {heavy}",
        row.name,
        row.waiting(),
        figure(row.per_s(Trials::All).unwrap_or_default() / 1e6),
        range.join("–"),
        share(median(row.floods().map(|flood| flood.value.loss)).unwrap_or_default()),
        latency(row.p50_us(Trials::All), row.p99_us(Trials::All)),
    )
}

fn latency(p50_us: Option<f64>, p99_us: Option<f64>) -> String {
    p50_us.zip(p99_us).map_or(String::new(), |(a, b)| format!("{} / {}", figure(a), figure(b)))
}

fn share(share: f64) -> String {
    if share == 0.0 { "0".into() } else { format!("{}%", figure(share * 100.0)) }
}

/// About three significant figures.
pub fn figure(value: f64) -> String {
    let decimals = usize::from(value < 100.0) + usize::from(value < 10.0);
    format!("{value:.decimals$}")
}
