// Elements, numbers and charts. All text reaches the page as text nodes, never as markup.
"use strict";

const NEEDED = "#2f7ed8", COPIES = "#9cc3ee", FALSE_HITS = "#e8763a", CONTROL = "#8b6fc9", GREY = "#98a2b1";

const byId = (id) => document.getElementById(id);
const themed = (name) => getComputedStyle(document.body).getPropertyValue(name);
const largest = (values, least = 0) => values.reduce((a, b) => Math.max(a, b), least);
const whole = (number) => Math.round(number).toLocaleString("en-US");
const percent = (share) => `${(100 * share).toFixed(1)}%`;
const short = new Intl.NumberFormat("en-US", { notation: "compact", maximumSignificantDigits: 3 }).format;

function fill(element, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (name.startsWith("on")) element[name] = value;
    else element.setAttribute(name, value);
  }
  element.append(...children.flat());
  return element;
}

const html = (tag, attributes = {}, ...children) => fill(document.createElement(tag), attributes, children);
const svg = (tag, attributes = {}, ...children) =>
  fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

const swatch = (colour) => html("i", { class: "swatch", style: `background:${colour}` });
const keyItem = (colour, label) => html("span", {}, swatch(colour), label);

/** A scale from pale to `rgb`, for shares from 0 to 1. */
const shade = (rgb, share) => `rgba(${rgb},${0.12 + 0.88 * share})`;
const rampKey = (rgb, low, high) =>
  html("span", {}, low, html("i", { class: "swatch ramp", style: `background:linear-gradient(90deg,${shade(rgb, 0)},${shade(rgb, 1)})` }), high);

/** Buttons of which one is pressed. */
function choice(label, values, current, choose) {
  const buttons = values.map((value) =>
    html("button", { type: "button", "aria-pressed": value === current, onclick: () => press(value) },
      typeof value === "number" ? whole(value) : value));
  function press(value) {
    buttons.forEach((button, at) => button.setAttribute("aria-pressed", values[at] === value));
    choose(value);
  }
  return html("div", { class: "choice", role: "group", "aria-label": label }, html("span", {}, label), buttons);
}

/** Shows the lines that `describe(x, y)` gives for the point under the pointer, if any. */
function explain(element, describe) {
  const tip = byId("tip");
  element.onpointerleave = () => (tip.hidden = true);
  element.onpointermove = ({ clientX, clientY }) => {
    const box = element.getBoundingClientRect();
    const lines = describe(clientX - box.left, clientY - box.top);
    tip.hidden = !lines;
    if (!lines) return;
    tip.textContent = lines.join("\n");
    tip.style.left = `${Math.max(0, Math.min(clientX + 14, innerWidth - tip.offsetWidth - 20))}px`;
    tip.style.top = `${Math.max(0, Math.min(clientY + 14, innerHeight - tip.offsetHeight - 4))}px`;
  };
}

/** Clears a canvas, and returns a sharp context with its size in CSS pixels. */
function surface(canvas) {
  const [width, height] = [canvas.clientWidth, canvas.clientHeight];
  [canvas.width, canvas.height] = [width * devicePixelRatio, height * devicePixelRatio];
  const pen = canvas.getContext("2d");
  pen.scale(devicePixelRatio, devicePixelRatio);
  pen.font = "11px system-ui, sans-serif";
  return { pen, width, height };
}

/** The least of 1, 2, 5, 10, 20... times a power of ten that is at least `span`. */
function round(span) {
  const power = 10 ** Math.floor(Math.log10(span));
  return power * [1, 2, 5, 10].find((factor) => factor * power >= span * (1 - 1e-9));
}

function linearTicks(most, leastStep = 1) {
  const step = round(Math.max(most / 5, leastStep));
  return Array.from({ length: Math.max(1, Math.ceil(most / step - 1e-9)) + 1 }, (_, n) => n * step);
}

function decadeTicks(values) {
  const low = Math.floor(Math.log10(Math.min(...values))), high = Math.ceil(Math.log10(Math.max(...values)));
  return Array.from({ length: Math.max(1, high - low) + 1 }, (_, n) => 10 ** (low + n));
}

/** An axis runs from its first tick to its last, or to `end`. */
function scale({ ticks, log, end = ticks.at(-1) }, from, to) {
  const bend = log ? Math.log : (value) => value;
  const [low, high] = [bend(ticks[0]), bend(end)];
  return (value) => from + ((bend(value) - low) / (high - low || 1)) * (to - from);
}

/**
 * Fills `parent` with charts. A chart has a title, a note, axes `x` and `y` ({ticks, label, format,
 * log}) and series ({name, colour, points, dashed}), drawn as lines, or as bars if `bars` is set.
 */
function showCharts(parent, charts) {
  const panels = charts.map(({ title, note }) =>
    html("section", { class: "panel" }, html("h2", {}, title), html("p", { class: "quiet" }, note)));
  parent.classList.toggle("four", charts.length % 3 !== 0);
  parent.replaceChildren(...panels);
  const widths = panels.map((panel) => panel.firstChild.clientWidth);
  charts.forEach((chart, at) => panels[at].append(
    plot(chart, widths[at]),
    html("div", { class: "key" }, chart.series.map(({ colour, name }) => keyItem(colour, name)))));
}

function plot({ title, x, y, series, bars }, width) {
  const [height, left, right, top, bottom] = [220, 44, width - 14, 8, 184];
  const [atX, atY] = [scale(x, left, right), scale(y, bottom, top)];
  const picture = svg("svg", { width, height, role: "img", "aria-label": title });
  for (const tick of y.ticks) {
    picture.append(
      svg("line", { class: "rule", x1: left, x2: right, y1: atY(tick), y2: atY(tick) }),
      svg("text", { x: left - 7, y: atY(tick) + 4, "text-anchor": "end" }, (y.tick ?? short)(tick)));
  }
  let labelled = -Infinity;
  for (const tick of x.ticks.filter((tick) => atX(tick) <= right + 1)) {
    if (atX(tick) - labelled < 30) continue;
    labelled = atX(tick);
    picture.append(svg("text", { x: labelled, y: bottom + 17, "text-anchor": "middle" }, tick < 1e4 ? whole(tick) : short(tick)));
  }
  picture.append(svg("text", { x: (left + right) / 2, y: height - 2, "text-anchor": "middle" }, x.label));

  for (const { colour, points, dashed } of bars ? series : series.toReversed()) {
    if (bars) {
      const wide = Math.max(0.5, 0.8 * (atX(1) - atX(0)));
      picture.append(...points.map(([at, value, base = 0]) =>
        svg("rect", { x: atX(at), width: wide, y: atY(base + value), height: atY(base) - atY(base + value), fill: colour })));
      continue;
    }
    const places = points.map(([at, value]) => [atX(at), atY(value)]);
    picture.append(svg("polyline", {
      points: places.join(" "), fill: "none", stroke: colour, "stroke-width": 2,
      "stroke-linejoin": "round", "stroke-dasharray": dashed ? "5 4" : "none",
    }));
    if (places.length <= 12) picture.append(...places.map(([cx, cy]) => svg("circle", { cx, cy, r: 3, fill: colour })));
  }

  const stops = series.flatMap(({ points }) => points.map(([at]) => at));
  explain(picture, (pointer) => {
    if (!stops.length) return null;
    const near = stops.reduce((a, b) => (Math.abs(atX(a) - pointer) <= Math.abs(atX(b) - pointer) ? a : b));
    const lines = series.flatMap(({ name, points }) =>
      points.filter(([at]) => at === near).map(([, value]) => `${name}: ${(y.format ?? whole)(value)}`));
    return [x.describe?.(near) ?? `${near.toLocaleString("en-US")} ${x.label}`, ...lines];
  });
  return picture;
}

function efficiencyAxis(series) {
  const most = largest(series.flatMap(({ points }) => points.map(([, share]) => share)), 1);
  return { ticks: linearTicks(most, 0.1), tick: (share) => `${Math.round(100 * share)}%`, format: percent };
}
