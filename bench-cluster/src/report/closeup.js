// One run in detail: the playback, the matrix of hosts, and its course over time.

const MATRIX_MODES = {
  "delivered": ["47,126,216", ([, , , received]) => received],
  "false hits": [FALSE_HITS_RGB, ([, , , , falseHits]) => falseHits],
  "sent, not delivered": ["198,47,59", ([, , sent, received]) => Math.max(0, sent - received)],
};

function drawMatrix({ hosts, pairs }, mode) {
  const canvas = byId("matrix"), { pen, width } = surface(canvas);
  const [rgb, value] = MATRIX_MODES[mode], most = largest(pairs.map(value));
  const margin = 40, cell = (width - margin) / hosts.length, gap = cell > 6 ? 1 : 0;
  pen.fillStyle = themed("--field");
  pen.fillRect(margin, margin, width - margin, width - margin);
  for (const pair of pairs.filter(value)) {
    // The root keeps quiet pairs visible beside busy ones.
    pen.fillStyle = shade(rgb, Math.sqrt(value(pair) / most));
    pen.fillRect(margin + pair[1] * cell, margin + pair[0] * cell, cell - gap, cell - gap);
  }
  Object.assign(pen, { fillStyle: themed("--quiet"), textAlign: "center", textBaseline: "middle" });
  for (let at = 0; at < hosts.length; at += Math.ceil(26 / cell)) {
    pen.fillText(hosts[at], margin + (at + 0.5) * cell, margin - 9, 24);
    pen.fillText(hosts[at], margin - 13, margin + (at + 0.5) * cell, 22);
  }
  pen.fillText("to host", (margin + width) / 2, 10);
  pen.rotate(-Math.PI / 2);
  pen.fillText("from host", -(margin + width) / 2, 7);
  byId("matrix-key").replaceChildren(most ? rampKey(rgb, "1", `${whole(most)} updates`) : "None, between any two hosts.");

  explain(canvas, (x, y) => {
    const [from, to] = [y, x].map((at) => Math.floor((at - margin) / cell));
    const [, , sent, received, falseHits] = pairs.find((pair) => pair[0] === from && pair[1] === to) ?? [0, 0, 0, 0, 0];
    return hosts[from] && hosts[to] && [`host ${hosts[from]} to host ${hosts[to]}`,
      `sent: ${whole(sent)}`, `delivered: ${whole(received)}`, `false hits: ${whole(falseHits)}`];
  });
}

function timelines(run) {
  const over = (values) => values.map((value, bucket) => [bucket * run.bucket_s, value]);
  const end = Math.max(run.joins.length - 1, 1) * run.bucket_s;
  const x = { ticks: linearTicks(end), end, label: "seconds" };
  const shares = over(run.needed.map((needed, at) => needed / run.spent[at])).filter(([, share]) => Number.isFinite(share));
  const efficiency = [{ name: "efficiency", colour: NEEDED, points: shares }];
  const channels = run.closeup.channels.toSorted((a, b) => b[2] - a[2]);
  const wanted = channels.map(([, , receptions, falseHits]) => Math.max(0, receptions - falseHits));
  const charts = [
    { title: "Efficiency over time", note: "Control traffic included.", x, y: efficiencyAxis(efficiency), series: efficiency },
    {
      title: "Joins and leaves over time", note: `All hosts, in each ${run.bucket_s} s.`, x,
      y: { ticks: linearTicks(largest([...run.joins, ...run.leaves])) },
      series: [{ name: "joins", colour: NEEDED, points: over(run.joins) }, { name: "leaves", colour: FALSE_HITS, points: over(run.leaves) }],
    },
    {
      title: "Receptions by channel", note: `${channels.length} of ${run.channels} channels used.`, bars: true,
      x: { ticks: linearTicks(channels.length), end: channels.length, label: "channels, busiest first", describe: (at) => `channel ${channels[at][0]}` },
      y: { ticks: linearTicks(channels[0]?.[2] ?? 0) },
      series: [
        { name: "delivered", colour: NEEDED, points: wanted.map((count, at) => [at, count]) },
        { name: "false hits", colour: FALSE_HITS, points: channels.map(([, , , falseHits], at) => [at, falseHits, wanted[at]]) },
      ],
    },
  ];
  return channels.length ? charts : charts.slice(0, 2);
}

/** Sets up the section for `runs`, best first, and returns a function that draws it. */
function closeup(runs, scene) {
  const hasScene = scene?.frames.some((frame) => frame.markers.length);
  const showOverlay = hasScene && playback(scene);
  let run = runs[0], mode = "delivered";
  function draw() {
    if (hasScene) showOverlay(run.closeup.overlay);
    drawMatrix(run.closeup, mode);
    showCharts(byId("timelines"), timelines(run));
  }
  byId("playback").hidden = !hasScene;
  byId("closeup-gak").append(choice("GAK", runs.map(({ gak }) => gak), run.gak, (name) => {
    run = runs.find(({ gak }) => gak === name);
    draw();
  }));
  byId("matrix-mode").append(choice("Show", Object.keys(MATRIX_MODES), mode, (name) => drawMatrix(run.closeup, (mode = name))));
  return draw;
}
