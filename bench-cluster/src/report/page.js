// The sweep: headline figures, the ranking and the curves, at the point that the reader picks.

const { workload, runs, scene } = JSON.parse(byId("data").textContent);
const AXES = ["channels", "entities", "hosts"];
const PALETTE = [NEEDED, "#2a9d8f", CONTROL, "#e9a820", "#d1495b", "#7a5c45", "#e07ab5", "#6aa637", "#38b6d8", FALSE_HITS];

const valuesOf = (axis) => [...new Set(runs.map((run) => run[axis]))].sort((a, b) => a - b);
const byEfficiency = (a, b) => b.total.efficiency - a.total.efficiency;
const isOracle = (run) => run.gak === "oracle";
const gaks = [...new Set(runs.map((run) => run.gak))];
const real = gaks.filter((gak) => gak !== "oracle");
const colourOf = (gak) => (gak === "oracle" ? GREY : PALETTE[real.indexOf(gak) % PALETTE.length]);
const detailed = runs.filter((run) => run.closeup).sort(byEfficiency);
const point = Object.fromEntries(AXES.map((axis) => [axis, (detailed[0] ?? runs[0])[axis]]));
const describe = (at, axes = AXES) => axes.filter((axis) => at[axis] !== null).map((axis) => `${whole(at[axis])} ${axis}`).join(", ");
/** The runs at the chosen point, on every axis but `free`. */
const along = (free) => runs.filter((run) => AXES.every((axis) => axis === free || run[axis] === point[axis]));

function cards(ranked) {
  const best = ranked.find((run) => !isOracle(run)) ?? ranked[0], { total } = best;
  const list = [[ranked.length > 1 ? "Most efficient GAK" : "GAK", best.gak, `${percent(total.efficiency)} efficiency`]];
  const baseline = ranked.find((run) => run.gak === "broadcast" && run !== best);
  if (baseline && total.system_traffic) {
    list.push(["Broadcast makes", `${short(baseline.total.system_traffic / total.system_traffic)}× the traffic`,
      `${short(baseline.total.system_traffic)} accesses against ${short(total.system_traffic)}`]);
  }
  const own = along("channels").filter((run) => run.gak === best.gak);
  if (own.length > 1) {
    const top = largest(own.map((run) => run.total.efficiency));
    const enough = Math.min(...own.filter((run) => run.total.efficiency >= top - 0.01).map((run) => run.channels));
    list.push([`Channels that ${best.gak} needs`, whole(enough), "to be within a point of its best"]);
  }
  if (total.latency && !best.fabric.startsWith("simulated")) {
    list.push(["Median latency", `${whole(total.latency.p50_us)} µs`, `${whole(total.latency.p99_us)} µs at the 99th percentile`]);
  }
  const faults = ["missed", "duplicates", "corrupt"].map((kind) => [kind, total[kind]]);
  list.push(["Deliveries checked", whole(total.deliveries),
    html("span", { class: faults.some(([, count]) => count) ? "bad" : "good" }, faults.map(([kind, count]) => `${whole(count)} ${kind}`).join(", "))]);
  return list.map(([label, figure, note]) =>
    html("div", { class: "panel" }, html("p", { class: "quiet" }, label), html("strong", {}, figure), html("p", { class: "quiet" }, note)));
}

const PARTS = [
  ["needed by the oracle", NEEDED, (t) => Math.min(t.oracle_accesses, t.sends + t.deliveries)],
  ["further sends", COPIES, (t) => Math.max(0, t.sends + t.deliveries - t.oracle_accesses)],
  ["false hits", FALSE_HITS, (t) => t.false_hits],
  ["control", CONTROL, (t) => t.overhead_traffic],
];

function ranking(ranked) {
  const bar = ({ total }) => html("div", { class: "bar" }, PARTS.map(([name, colour, count]) =>
    html("i", { style: `flex:${count(total)};background:${colour}`, title: `${name}: ${whole(count(total))}` })));
  const counts = Object.entries({ "Sends": "sends", "Receptions": "receptions", "False hits": "false_hits", "Control": "overhead_traffic", "Joins": "joins", "Maps": "maps" });
  const columns = [
    ["GAK", (run) => [swatch(colourOf(run.gak)), run.gak]],
    ["Efficiency", (run) => percent(run.total.efficiency)],
    ["", bar],
    ...counts.map(([heading, key]) => [heading, (run) => whole(run.total[key])]),
    ["Planning", ({ total }) => (total.planning_ns ? `${short(total.planning_ns / total.replans / 1e6)} ms` : "–")],
    ["Missed", ({ total }) => html("span", { class: total.missed ? "bad" : "" }, whole(total.missed))],
  ];
  return [html("tr", {}, columns.map(([heading]) => html("th", { scope: "col" }, heading))),
    ...ranked.map((run) => html("tr", {}, columns.map(([, cell]) => html("td", {}, cell(run)))))];
}

function curves() {
  const chart = (axis, title, names, value, y) => {
    const series = names.map((name) => ({
      name, colour: colourOf(name), dashed: name === "oracle" || real.indexOf(name) >= PALETTE.length,
      points: along(axis).filter((run) => run.gak === name).map((run) => [run[axis], value(run)]).sort(([a], [b]) => a - b),
    }));
    const note = `With ${describe(point, AXES.filter((other) => other !== axis))}.`;
    return { title, note, series, x: { ticks: valuesOf(axis), log: true, label: axis }, y: y(series) };
  };
  const swept = AXES.filter((axis) => valuesOf(axis).length > 1);
  const charts = swept.map((axis) => chart(axis, `Efficiency against ${axis}`, real, (run) => run.total.efficiency, efficiencyAxis));
  if (swept.includes("entities")) {
    const load = (run) => Math.max(1, run.total.system_traffic / run.hosts / Math.max(run.duration_s, 1));
    const decades = (series) => ({ ticks: decadeTicks(series.flatMap(({ points }) => points.map(([, value]) => value))), log: true });
    charts.push(chart("entities", "Accesses a second at the mean host", gaks, load, decades));
  }
  return charts;
}

function drawSweep() {
  const ranked = along().sort(byEfficiency), { fabric, duration_s, total } = ranked[0];
  const slip = largest(ranked.map((run) => run.slip_s));
  byId("method").textContent = `${whole(total.updates)} updates in ${duration_s.toFixed(0)} s, with ${describe(point)}, on ${fabric}.`
    + (slip >= 0.01 ? ` The clock was held for ${slip.toFixed(2)} s.` : "");
  byId("cards").replaceChildren(...cards(ranked));
  byId("ranking").replaceChildren(...ranking(ranked));
  showCharts(byId("curves"), curves());
}

document.title = `${workload}: gak report`;
byId("workload").textContent = workload;
byId("ranking-key").append(...PARTS.map(([name, colour]) => keyItem(colour, name)), "Planning is the mean time of a replan.");
for (const axis of AXES.filter((axis) => valuesOf(axis).length > 1)) {
  byId("point").append(choice(axis[0].toUpperCase() + axis.slice(1), valuesOf(axis), point[axis], (value) => ((point[axis] = value), drawSweep())));
}
byId("closeup").hidden = !detailed.length;
byId("closeup-point").textContent = `With ${describe(point)}.`;
const drawCloseup = detailed.length ? closeup(detailed, scene) : () => {};
onresize = matchMedia("(prefers-color-scheme: dark)").onchange = () => (drawSweep(), drawCloseup());
onresize();
