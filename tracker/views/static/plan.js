// The plan view and its close-up, both at equal scale.

import { axis, colours, draw, fade, lines, points } from "./chart.js";
import { label, moment } from "./format.js";
import { split } from "./store.js";

const RECENT_TIMES = 10; // The daemon sends the lines of bearing of this many times.
const MARGINS = { plan: { l: 64, r: 6, t: 6, b: 44 }, close: { l: 56, r: 2, t: 4, b: 24 } };
const FRESH_TIMES = 400; // The older path is faded, so that the newer shows where they cross.
const NARROW_PX = 480; // A phone held upright.
const SIDES = [
  "top center", "top right", "middle right", "bottom right", "bottom center", "bottom left", "middle left", "top left",
];
const views = new Map();

export const forgetViews = () => views.clear();

export function drawPlan({ estimates, newest, shapes, outline }) {
  const colour = colours();
  const at = locator(newest);
  const recent = estimates.slice(-RECENT_TIMES).map(({ time }) =>
    (shapes.get(time)?.rays ?? []).map(([sensor, outlier, ends]) => ({ sensor, outlier, ends: ends.map(at) })));
  // The outline comes less often, so the recent bearings know better where a moving sensor is.
  const latest = new Map(recent.flat().map(({ sensor, ends }) => [sensor, ends[0]]));
  const sensors = outline.sensors.map(([name, spot]) => latest.get(name) ?? at(spot));
  const { ring, unit } = shapeOf(newest, shapes, at);
  const names = {
    mode: "markers+text",
    text: outline.sensors.map(([name]) => label(name)),
    textposition: outward(sensors),
    textfont: { color: colour.ink, shadow: `0 0 2px ${colour.card}, 0 0 4px ${colour.card}` },
  };
  const takenFrom = recent.flat().map(({ ends }) => ends[0]);
  const traces = [
    ...bearings(recent, colour),
    points(takenFrom, { symbol: "triangle-up", size: 6, color: colour.faint }),
    ...paths(estimates.slice(0, 1 - FRESH_TIMES), outline, at, colour, 0.3),
    ...paths(estimates.slice(-FRESH_TIMES), outline, at, colour, 1),
    filled(ring, colour, 0.25),
    points(sensors, { symbol: "triangle-up", size: 12, color: colour.muted }, names),
    dot(newest, at, colour),
  ];
  const shown = [...estimates.map(centreOf).map(at), ...sensors, ...takenFrom, ...ring];
  if (newest.truth) shown.push(at(newest.truth.spot));
  return draw("plan", traces, layout("plan", shown, newest, unit, 1.25));
}

export function drawCloseUp(store) {
  // Clouds come less often than estimates, so this shows the newest time that has both.
  const indexOf = ({ time }) => store.estimates.findLastIndex((estimate) => estimate.time === time);
  const cloud = store.clouds.find((one) => indexOf(one) >= 0 && store.shapes.has(one.time));
  const estimates = cloud ? store.estimates.slice(0, indexOf(cloud) + 1) : store.estimates;
  const newest = estimates.at(-1);
  const colour = colours();
  const at = locator(newest);
  const { ring, unit } = shapeOf(newest, store.shapes, at);
  const truth = newest.truth ? [at(newest.truth.spot)] : [];
  const traces = [
    filled(ring, colour, 0.1),
    points(cloud?.points.map(at) ?? [], { size: 3.5, color: fade(colour.blue, 0.55) }),
    ...paths(estimates.slice(-20), store.outline, at, colour, 0.55),
    dot(newest, at, colour),
    points(truth, { symbol: "cross-thin", size: 13, line: { width: 2, color: colour.ink } }),
  ];
  return draw("close", traces, layout("close", [...ring, ...truth], newest, unit, 1.5));
}

const centreOf = ({ origin, lat, lon, state }) => (origin ? [lon, lat] : [state.x, state.y]);

/** Keeps longitudes within 180 degrees of the origin's, so that nothing jumps at the antimeridian. */
const locator = ({ origin }) => ([x, y]) => [origin ? x - 360 * Math.round((x - origin.lon) / 360) : x, y];

/** While the history is still arriving, the newest estimate so far has no shape. */
function shapeOf(estimate, shapes, at) {
  const { ring, unit } = shapes.get(estimate.time) ?? { ...[...shapes.values()].at(-1), ring: [centreOf(estimate)] };
  return { ring: ring.map(at), unit };
}

/** Labels face away from the middle of the sensors, where they meet neither each other nor the bearings. */
function outward(spots) {
  const [x, y] = [0, 1].map((index) => spots.reduce((sum, spot) => sum + spot[index], 0) / spots.length);
  if (document.getElementById("plan").clientWidth < NARROW_PX) {
    // The edge would cut them off, so they run inward, above or below.
    return spots.map(([east, north]) => `${north < y ? "bottom" : "top"} ${east > x ? "left" : "right"}`);
  }
  return spots.map(([east, north]) => SIDES.at(Math.round(Math.atan2(east - x, north - y) / (Math.PI / 4))));
}

function filled(ring, { blue }, opacity) {
  return lines([ring], { color: blue, width: 1.5 }, { fill: "toself", fillcolor: fade(blue, opacity) });
}

function dot(newest, at, { orange, card }) {
  return points([at(centreOf(newest))], { size: 9, color: orange, line: { color: card, width: 1.5 } });
}

function bearings(recent, colour) {
  const rays = (times, outlier) => times.flat().filter((ray) => ray.outlier === outlier).map(({ ends }) => ends);
  return [
    lines(rays(recent.slice(0, -1), false), { color: fade(colour.faint, 0.45), width: 1 }),
    lines(rays(recent.slice(-1), false), { color: colour.muted, width: 1 }),
    lines(rays(recent, true), { color: colour.purple, width: 1.3, dash: "2px,3px" }),
  ];
}

function paths(estimates, outline, at, colour, opacity) {
  if (!estimates.length) return [];
  const steady = split(estimates, outline.legs);
  const runs = steady.map((part) => part.map(centreOf).map(at));
  const silences = runs.slice(1).map((run, index) => [runs[index].at(-1), run[0]]);
  const truths = split(estimates.filter(({ truth }) => truth), outline.starts[0]).map((part) => part.map(({ truth }) => at(truth.spot)));
  const text = steady.flatMap((part) => [...part.map(({ time }) => moment(time)), ""]);
  return [
    lines(silences, { color: colour.faint, width: 1.3, dash: "1px,3px" }),
    lines(runs, { color: colour.orange, width: 1.8 }, { text, hoverinfo: "x+y+text" }),
    points(runs.filter((run) => run.length === 1).flat(), { size: 4, color: colour.orange }),
    lines(truths, { color: colour.ink, width: 1.2, dash: "4px,3px" }),
  ].map((trace) => ({ ...trace, opacity }));
}

/** A view that holds still for as long as it fits `shown`, so that the axes do not jitter. */
function steadyView(id, shown, size, unit, room) {
  const bounds = [0, 1].map((index) =>
    shown.reduce(([low, high], spot) => [Math.min(low, spot[index]), Math.max(high, spot[index])], [Infinity, -Infinity]),
  );
  const needed = Math.max(...bounds.map(([low, high], index) => ((high - low) * unit[index]) / size[index]), 1e-5);
  const ranges = ({ centre, scale }, share = 1) =>
    centre.map((middle, index) => [-0.5, 0.5].map((side) => middle + (side * share * scale * size[index]) / unit[index]));
  const held = views.get(id);
  const fits = held && ranges(held, 0.92).every(([low, high], index) => low <= bounds[index][0] && bounds[index][1] <= high);
  if (!fits || held.scale > 1.7 * room * needed) {
    views.set(id, { centre: bounds.map(([low, high]) => (low + high) / 2), scale: room * needed });
  }
  return ranges(views.get(id));
}

function layout(id, shown, newest, unit, room) {
  const { clientWidth, clientHeight } = document.getElementById(id);
  const margin = { ...MARGINS[id] };
  const size = [clientWidth - margin.l - margin.r, clientHeight - margin.t - margin.b];
  const [across, up] = steadyView(id, shown, size, unit, room);
  const names = newest.origin ? ["Longitude", "Latitude"] : ["East (m)", "North (m)"];
  // The close-up has little room, so its ticks carry the unit.
  const [titles, metres] = id === "plan" ? [names, ""] : [["", ""], " m"];
  const ticks = newest.origin ? { ticksuffix: "°", hoverformat: ".6f" } : { ticksuffix: metres, hoverformat: ",.2f" };
  return {
    margin,
    xaxis: axis(titles[0], { ...ticks, range: across, nticks: Math.ceil(size[0] / 85), tickangle: 0 }),
    yaxis: axis(titles[1], { ...ticks, range: up, nticks: 7, scaleanchor: "x", scaleratio: unit[1] / unit[0] }),
  };
}
