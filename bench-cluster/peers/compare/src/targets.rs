//! The goals that gak is held to, as ratios within one run.

use gak_probe::Wait;

use crate::Results;
use crate::battles::{Cost, Replanning};
use crate::contenders::{Medium, Side};
use crate::control::{self, Placement};
use crate::samples::{Row, Trials};

use Bound::{AtLeast, AtMost, Below};

#[derive(Clone, Copy)]
pub enum Bound {
    AtLeast(f64),
    AtMost(f64),
    Below(f64),
}

impl Bound {
    fn admits(self, figure: f64) -> bool {
        match self {
            AtLeast(bound) => figure >= bound,
            AtMost(bound) => figure <= bound,
            Below(bound) => figure < bound,
        }
    }
}

pub struct Target {
    pub what: String,
    /// Over all trials, then in each [`Placement`] that had enough.
    pub figures: [Option<f64>; 3],
    pub bound: Bound,
}

pub enum Verdict {
    Met,
    /// By some of its figures only.
    Partly,
    Missed,
}

impl Target {
    pub fn verdict(&self) -> Verdict {
        let met = || self.figures.iter().flatten().map(|&figure| self.bound.admits(figure));
        match (met().all(|met| met), met().any(|met| met)) {
            (true, _) => Verdict::Met,
            (false, true) => Verdict::Partly,
            (false, false) => Verdict::Missed,
        }
    }
}

struct Targets {
    all: Vec<Target>,
    boundary_ns: f64,
}

/// A figure of one contender, and which of several is the best.
type Measure = (fn(&Row, Trials) -> Option<f64>, fn(f64, f64) -> f64);
const THROUGHPUT: Measure = (Row::per_s, f64::max);
const P50: Measure = (Row::p50_us, f64::min);
const P99: Measure = (Row::p99_us, f64::min);

impl Targets {
    /// A target whose terms were not both measured is left out.
    fn ratio(&mut self, what: String, over: Option<f64>, under: Option<f64>, bound: Bound) {
        let figures = over.zip(under).map(|(over, under)| [Some(over / under), None, None]);
        self.all.extend(figures.map(|figures| Target { what, figures, bound }));
    }

    /// The best of some contenders over the best of others.
    fn contest(
        &mut self,
        what: String,
        (figure, better): Measure,
        sides: [&[&Row]; 2],
        bound: Bound,
    ) {
        let ratio = |trials| {
            // A peer with no figure for this placement must not drop out of the field.
            let of = |row: &&Row| {
                figure(row, trials).or_else(|| {
                    figure(row, Trials::All)
                        .filter(|_| row.side == Side::Peer && row.medium == Medium::Network)
                })
            };
            let [over, under] = sides.map(|rows| rows.iter().filter_map(of).reduce(better));
            Some(over? / under?)
        };
        let placed = |placement| {
            ratio(Trials::In(placement, self.boundary_ns)).filter(|_| self.boundary_ns.is_finite())
        };
        let [near, far] = Placement::BOTH.map(placed);
        if let all @ Some(_) = ratio(Trials::All) {
            self.all.push(Target { what, figures: [all, near, far], bound });
        }
    }
}

/// Every target that these results can judge.
pub fn judge(results: &Results) -> Vec<Target> {
    let boundary_ns =
        control::boundary_ns(results.rows.iter().flat_map(Row::controls_ns).collect());
    let mut targets = Targets { all: Vec::new(), boundary_ns };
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
    targets.all
}

/// Where a contender ran in both ways of waiting, its better figure stands. Every peer is reliable.
fn pairs(rows: &[Row], targets: &mut Targets) {
    let named = |name: &str| rows.iter().filter(|row| row.name == name).collect::<Vec<_>>();
    let is_peer = |row: &&Row| row.side == Side::Peer && row.medium == Medium::Network;
    let peers: Vec<_> = rows.iter().filter(is_peer).collect();

    for cast in ["unicast", "multicast"] {
        let gak = named(&format!("gak {cast}"));
        let reliable = named(&format!("gak {cast}, reliable"));
        let raw = named(&format!("raw {cast}"));
        let what = |ratio| format!("{cast} throughput: {ratio}");
        targets.contest(
            what("best effort / fastest peer"),
            THROUGHPUT,
            [&gak, &peers],
            AtLeast(4.0),
        );
        targets.contest(what("best effort / raw"), THROUGHPUT, [&gak, &raw], AtLeast(0.5));
        targets.contest(
            what("reliable / fastest peer"),
            THROUGHPUT,
            [&reliable, &peers],
            AtLeast(2.0),
        );
    }

    for (wait, waiting) in [(Wait::Spin, "spinning"), (Wait::Block, "blocking")] {
        let [gak, raw, peers] = [named("gak unicast"), named("raw unicast"), peers.clone()]
            .map(|rows| rows.into_iter().filter(|row| row.wait == wait).collect::<Vec<_>>());
        let what = |ratio| format!("{waiting} round trip: {ratio}");
        targets.contest(what("p50 / best peer's"), P50, [&gak, &peers], Below(1.0));
        targets.contest(what("p99 / best peer's"), P99, [&gak, &peers], Below(1.0));
        targets.contest(what("p50 / raw"), P50, [&gak, &raw], AtMost(1.3));
    }

    let aeron = named("Aeron IPC");
    for name in ["gak shm", "gak shm, reliable"] {
        let gak = named(name);
        let what = |ratio| format!("{}: {ratio} / Aeron IPC's", name.trim_start_matches("gak "));
        targets.contest(what("throughput"), THROUGHPUT, [&gak, &aeron], AtLeast(1.5));
        targets.contest(what("round trip"), P50, [&gak, &aeron], AtMost(1.0));
    }

    let [many, one] = ["gak unicast, 100,000 tags", "gak unicast"].map(named);
    targets.contest(
        "throughput: 100,000 tags / one".into(),
        THROUGHPUT,
        [&many, &one],
        AtLeast(0.7),
    );
}
