// Position, height, speed and course over time with both bands, and the Monte Carlo error in a panel of its own.

import { axis, colours, draw, fade, lines, points, zoomOf } from "./chart.js";
import { compass, decimalsFor, isCalendar, length, unitName, wrap } from "./format.js";
import { halfWidth, isStill, monteCarloError, split, spread, truthRuns } from "./store.js";

// In the order of the daemon's rows. Each has its title, its unit, and the true value that goes with a row.
const PANELS = [
  ["East", null, ({ x }) => x],
  ["North", null, ({ y }) => y],
  ["Speed", "m/s", ({ vx, vy }) => Math.hypot(vx, vy)],
  ["Course", "°", ({ vx, vy }, near) => near + wrap((Math.atan2(vx, vy) * 180) / Math.PI - near + 180) - 180],
  ["Height", "m", ({ z }) => z], // The estimates themselves hold its rows.
];
const [SPEED, COURSE, HEIGHT] = [2, 3, 4];
const GAP = 0.04; // The share of the height between panels, which holds a title.
const MARGIN = { r: 6, t: 22, b: 44 };
const DIGIT_PX = 8.6; // With its share of the commas.
let drawn = []; // The first and last times on the axis, and its left edge and width in pixels.

function rowOf({ rows, truth }, index) {
  const [time, value, low, high, error, near] = rows[index];
  return { time, value, band: [low, high], error, near, truth: truthOf(truth, index, near) };
}

function truthOf(truth, index, near) {
  const value = truth && PANELS[index][2](truth, near);
  return Number.isFinite(value) ? { name: truth.name, value } : undefined;
}

/** The runs of rows of one panel, and the widest band that its axis must hold. */
function seriesOf({ estimates, outline, settings }, index) {
  if (index !== HEIGHT) {
    return [split(estimates.filter((one) => one.rows).map((one) => rowOf(one, index)), outline.starts[index]), outline.widest[index]];
  }
  const rows = estimates.filter(({ state }) => state.z !== undefined).map(({ time, state, bands, mc_interval, truth }) =>
    ({ time, value: state.z, band: bands.z, error: halfWidth(mc_interval.z), truth: truthOf(truth, HEIGHT) }));
  const widths = Float64Array.from(rows, ({ band }) => band[1] - band[0]).sort();
  return [split(rows, outline.starts[0]), settings.widest_band * widths[widths.length >> 1]];
}

/** Marks a time across the panels, or none. It is no part of the chart, which is too slow to follow a drag. */
export function markTime(time) {
  const [from, to, left, width] = drawn;
  const cursor = document.getElementById("cursor");
  cursor.hidden = !(from <= time && time <= to);
  cursor.style.left = `${left + (width * (time - from)) / (to - from)}px`;
}

/** The time under a point of the screen, if the panels are there. */
export function timeAt(clientX) {
  const [from, to, left, width] = drawn;
  const share = (clientX - document.getElementById("timeline").getBoundingClientRect().left - left) / width;
  return share >= 0 && share <= 1 ? from + share * (to - from) : null;
}

export async function drawTimeline(store) {
  const { estimates, newest, outline } = store;
  const colour = colours();
  const calendar = isCalendar(estimates[0].time) && isCalendar(newest.time);
  // Plotly would show a number of milliseconds in the browser's own zone; text stays in UTC.
  const when = calendar ? (time) => new Date(time * 1000).toISOString().slice(0, -1) : (time) => time;
  const span = Math.max(newest.time - estimates[0].time, 1);
  const seconds = calendar ? secondsOf : (edge) => edge;
  const [from, to] = zoomOf("timeline").xaxis?.map(seconds) ?? [newest.time - 1.005 * span, newest.time + 0.005 * span];
  const pen = { colour, when, margin: (to - from) / 500 };
  const visible = (rows) => rows.flat().filter(({ time }) => from <= time && time <= to);

  const parts = split(estimates, outline.starts[0]);
  const panels = [0, 1, ...(newest.state.z === undefined ? [] : [HEIGHT]), ...(isStill(newest) ? [] : [SPEED, COURSE])];
  const digits = Math.floor(Math.log10(Math.max(Math.abs(newest.state.x), Math.abs(newest.state.y), 1e4))) + 1;
  const left = Math.round(12 + DIGIT_PX * digits);
  const traces = [];
  const layout = {
    margin: { ...MARGIN, l: left, autoexpand: false }, // Fixed, so that a time has a known place.
    annotations: [],
    hovermode: "x",
    xaxis: axis(calendar ? "Time (UTC)" : "Time", {
      ticksuffix: calendar ? "" : " s",
      type: calendar ? "date" : "linear", anchor: `y${panels.length + 1}`, range: [when(from), when(to)], tickangle: 0,
      nticks: Math.ceil(document.getElementById("timeline").clientWidth / 95),
    }),
  };
  const fallen = outline.fallbacks.map(([first, last]) => [when(first - pen.margin), when(last + pen.margin)]);
  const addPanel = (index, title, panelTraces, settings) => {
    const suffix = index ? index + 1 : "";
    const height = (1 + GAP) / (panels.length + 1);
    const domain = [Math.max(0, 1 + GAP - (index + 1) * height), 1 - index * height];
    layout[`yaxis${suffix}`] = axis("", { domain, fixedrange: true, nticks: 5, ...settings });
    layout.annotations.push({
      text: title, showarrow: false, font: { size: 12, color: colour.ink }, borderpad: 0,
      xref: "paper", x: 0, xanchor: "left", yref: "paper", y: domain[1], yanchor: "bottom", yshift: 2,
    });
    const [low, high] = settings.range.map((edge) => (settings.type === "log" ? 10 ** edge : edge));
    const boxes = fallen.map(([left, right]) => [[left, low], [left, high], [right, high], [right, low]]);
    const shade = lines(boxes, { width: 0 }, { name: "fallback", fill: "toself", fillcolor: fade(colour.faint, 0.22) });
    traces.push(...[shade, ...panelTraces].map((trace) => ({ ...trace, yaxis: `y${suffix}` })));
  };
  panels.forEach((index, place) => {
    const [rows, widest] = seriesOf(store, index);
    const range = extent(visible(rows).flatMap((row, at, all) => heldOf(row, widest, at === all.length - 1)));
    if (index === SPEED) range[0] = Math.max(range[0], 0);
    const near = index === COURSE ? rows.at(-1)?.at(-1).near : undefined;
    if (near !== undefined) range.splice(0, 2, Math.max(range[0], near - 180), Math.min(range[1], near + 180));
    const [name, unit] = [PANELS[index][0], PANELS[index][1] ?? unitName(newest.unitM)];
    const hover = index === COURSE
      ? { text: rows.flat().map(({ value }) => compass(value)), hovertemplate: "%{text}<extra></extra>" }
      : { hovertemplate: `%{y:,.${decimalsFor(widest / store.settings.widest_band / 2)}f} ${unit}<extra></extra>` };
    addPanel(place, index === COURSE ? name : `${name} (${unit})`, bandTraces(rows, pen, index === COURSE, hover), { range, ...(index === COURSE && compassTicks(range)) });
  });
  const sizes = visible(parts).flatMap((estimate) => [monteCarloError(estimate), spread(estimate)]);
  const tinted = (text, tint) => `<span style="color:${tint}">${text}</span>`;
  const title = `${tinted("Monte Carlo error", colour.green)} and ${tinted("spread", colour.blue)} (95%, ±)`;
  addPanel(panels.length, title, errorTraces(parts, pen), lengthAxis(sizes));
  await draw("timeline", traces, layout);
  drawn = [from, to, left, document.getElementById("timeline").clientWidth - left - MARGIN.r];
}

/** Plotly writes a date as "2016-06-07 17:26:45.8", and leaves off the parts that are zero. */
function secondsOf(date) {
  const [year, month = 1, ...rest] = date.split(/[- :T]/).map(Number);
  return Date.UTC(year, month - 1, ...rest.slice(0, 3)) / 1000 + (rest[3] ?? 0);
}

/** What the axis must hold of a row. The middle of a vast band is a guess, which counts only while it is the last. */
function heldOf({ band, value, truth }, widest, isLast) {
  const own = band[1] - band[0] <= widest ? [value, ...band] : isLast ? [value] : [];
  return truth ? [truth.value, ...own] : own;
}

function extent(values) {
  if (!values.length) return [0, 1];
  const [low, high] = [Math.min, Math.max].map((pick) => values.reduce((a, b) => pick(a, b)));
  const room = 0.05 * (high - low) || 0.5;
  return [low - room, high + room];
}

function compassTicks([low, high]) {
  const step = [1, 2, 5, 10, 30, 45].find((size) => (high - low) / size < 5.5) ?? 90;
  const tickvals = [];
  for (let tick = Math.ceil(low / step) * step; tick <= high; tick += step) tickvals.push(tick);
  return { tickvals, ticktext: tickvals.map(compass) };
}

/** A logarithmic axis of lengths, marked at whole powers of ten. */
export function lengthAxis(metres) {
  const [low, high] = extent(metres.filter((size) => size > 0).map(Math.log10));
  const range = [Math.floor(2 * low) / 2 - 0.1, Math.ceil(2 * high) / 2 + 0.1];
  const factors = range[1] - range[0] < 2 ? [1, 3] : [1];
  const tickvals = [];
  for (let power = Math.floor(range[0]); power <= range[1]; power += Math.ceil((range[1] - range[0]) / 4.5)) {
    tickvals.push(...factors.map((factor) => factor * 10 ** power));
  }
  return { type: "log", range, tickvals, ticktext: tickvals.map(length) };
}

/** Each stretch is widened by `margin`, so that a lone bearing still shows its band. */
function widened(part, { margin }) {
  const [first, last] = [part[0], part.at(-1)];
  return [{ ...first, time: first.time - margin }, ...part, { ...last, time: last.time + margin }];
}

function ribbons(rows, edges, pen) {
  return rows.map((part) => {
    const side = (index) => widened(part, pen).map((row) => [pen.when(row.time), edges(row)[index]]);
    return [...side(0), ...side(1).reverse()];
  });
}

function bandTraces(rows, pen, isAngle, hover) {
  const { colour, when } = pen;
  const spot = (row) => [when(row.time), row.value];
  // The true course is drawn on the turn nearest the estimate's, so lift the pen where that turn changes.
  const turned = (row, before) => isAngle && Math.abs(row.truth.value - before?.truth.value) > 180;
  const truths = rows.flatMap(truthRuns).map((part) =>
    part.map((row, index) => [when(row.time), turned(row, part[index - 1]) ? null : row.truth.value]),
  );
  const silences = rows.slice(1).map((part, index) => [rows[index].at(-1), part[0]])
    .filter(([before, after]) => !isAngle || Math.abs(before.value - after.value) <= 180);
  return [
    lines(ribbons(rows, ({ band }) => band, pen), { width: 0 }, { name: "posterior", fill: "toself", fillcolor: fade(colour.blue, 0.28) }),
    lines(silences.map((ends) => ends.map(spot)), { color: colour.faint, width: 1.3, dash: "1px,3px" }, { name: "silence" }),
    lines(ribbons(rows, ({ value, error }) => [value - error, value + error], pen), { width: 0 },
      { name: "monte carlo", fill: "toself", fillcolor: fade(colour.green, 0.75) }),
    lines(rows.map((part) => widened(part, pen).map(spot)), { color: colour.orange, width: 1.4 }, { name: "line" }),
    lines(truths, { color: colour.ink, width: 1, dash: "4px,3px" }, { name: "truth" }),
    points(rows.flat().map(spot), {}, { name: "estimate", mode: "none", hoverinfo: "all", ...hover }),
  ];
}

function errorTraces(parts, { colour, when, margin }) {
  const trace = (size, color) => {
    const runs = parts.map((part) => [
      [when(part[0].time - margin), size(part[0])],
      ...part.map((estimate) => [when(estimate.time), size(estimate)]),
      [when(part.at(-1).time + margin), size(part.at(-1))],
    ]);
    return lines(runs, { color, width: 1.5 }, { hoverinfo: "all", hovertemplate: "±%{y:.2~r} m<extra></extra>" });
  };
  return [trace(spread, colour.blue), trace(monteCarloError, colour.green)];
}
