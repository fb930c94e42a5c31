// The plan view and its close-up, both at equal scale.

import { axis, colours, draw, fade, lines, points } from "./chart.js";
import { label, moment } from "./format.js";
import { metresPerDegree, place } from "./geography.js";
import { legs, stretches } from "./series.js";

const RADIANS = Math.PI / 180;
const RECENT_TIMES = 10;
const MAX_SENSORS = 24;
const MARGINS = { plan: { l: 64, r: 6, t: 6, b: 44 }, close: { l: 56, r: 2, t: 4, b: 24 } };
const FRESH_TIMES = 400;
const NARROW_PX = 480;
const SIDES = [
  "top center", "top right", "middle right", "bottom right", "bottom center", "bottom left", "middle left", "top left",
];
const views = new Map();

export const forgetViews = () => views.clear();

export function drawPlan({ estimates, newest }) {
  const colour = colours();
  const at = locator(newest);
  const sensors = latestSightings(estimates).map(([sighting, estimate]) => [sighting.sensor, at(sighting, estimate)]);
  const ring = ellipse(newest, at);
  const names = {
    mode: "markers+text",
    text: sensors.map(([name]) => label(name)),
    textposition: outward(sensors.map(([, spot]) => spot)),
    textfont: { color: colour.ink, shadow: `0 0 2px ${colour.card}, 0 0 4px ${colour.card}` },
  };
  const takenFrom = estimates.slice(-RECENT_TIMES).flatMap((one) => one.bearings.map((sighting) => at(sighting, one)));
  const traces = [
    ...bearings(estimates, at, colour),
    points(takenFrom, { symbol: "triangle-up", size: 6, color: colour.faint }),
    ...paths(estimates.slice(0, 1 - FRESH_TIMES), at, colour, 0.3),
    ...paths(estimates.slice(-FRESH_TIMES), at, colour, 1),
    filled(ring, colour, 0.25),
    points(sensors.map(([, spot]) => spot), { symbol: "triangle-up", size: 12, color: colour.muted }, names),
    dot(newest, at, colour),
  ];
  const track = estimates.map((estimate) => at(estimate.state, estimate));
  const shown = [...track, ...sensors.map(([, spot]) => spot), ...takenFrom, ...ring];
  if (newest.truth) shown.push(at(newest.truth));
  return draw("plan", traces, layout("plan", shown, newest, 1.25));
}

export function drawCloseUp(store) {
  // Clouds come less often than estimates, so this shows the newest time that has both.
  const indexOf = ({ time }) => store.estimates.findLastIndex((estimate) => estimate.time === time);
  const cloud = store.clouds.find((one) => indexOf(one) >= 0);
  const estimates = cloud ? store.estimates.slice(0, indexOf(cloud) + 1) : store.estimates;
  const newest = estimates.at(-1);
  const colour = colours();
  const at = locator(newest);
  const ring = ellipse(newest, at);
  const particles = cloud?.points.map(([x, y]) => at({ x, y })) ?? [];
  const truth = newest.truth ? [at(newest.truth)] : [];
  const traces = [
    filled(ring, colour, 0.1),
    points(particles, { size: 3.5, color: fade(colour.blue, 0.55) }),
    ...paths(estimates.slice(-20), at, colour, 0.55),
    dot(newest, at, colour),
    points(truth, { symbol: "cross-thin", size: 13, line: { width: 2, color: colour.ink } }),
  ];
  return draw("close", traces, layout("close", [...ring, ...truth], newest, 1.5));
}

function locator(newest) {
  return ({ x, y }, estimate = newest) => place(x, y, estimate.origin, newest.origin?.lon);
}

function latestSightings(estimates) {
  const latest = new Map();
  for (const estimate of estimates.toReversed()) {
    for (const sighting of estimate.bearings) {
      if (latest.size < MAX_SENSORS && !latest.has(sighting.sensor)) latest.set(sighting.sensor, [sighting, estimate]);
    }
  }
  return [...latest.values()];
}

/** Labels face away from the middle of the sensors, where they meet neither each other nor the bearings. */
function outward(spots) {
  const [x, y] = [0, 1].map((index) => spots.reduce((sum, spot) => sum + spot[index], 0) / spots.length);
  if (document.getElementById("plan").clientWidth < NARROW_PX) {
    // The edge would cut them off, so they run inward, above or below.
    return spots.map(([east, north]) => `${north < y ? "bottom" : "top"} ${east > x ? "left" : "right"}`);
  }
  return spots.map(([east, north]) => SIDES.at(Math.round(Math.atan2(east - x, north - y) / (45 * RADIANS))));
}

function along({ x, y }, bearingDeg, distance) {
  return { x: x + distance * Math.sin(bearingDeg * RADIANS), y: y + distance * Math.cos(bearingDeg * RADIANS) };
}

function ellipse({ state, ellipse: { major_m, minor_m, angle_deg } }, at) {
  return Array.from({ length: 73 }, (_, step) => {
    const turn = 5 * step * RADIANS;
    return at(along(along(state, angle_deg, major_m * Math.cos(turn)), angle_deg + 90, minor_m * Math.sin(turn)));
  });
}

function filled(ring, { blue }, opacity) {
  return lines([ring], { color: blue, width: 1.5 }, { fill: "toself", fillcolor: fade(blue, opacity) });
}

function dot(newest, at, { orange, card }) {
  return points([at(newest.state)], { size: 9, color: orange, line: { color: card, width: 1.5 } });
}

function bearings(estimates, at, colour) {
  const rays = (recent, outlier) =>
    recent.flatMap((estimate) =>
      estimate.bearings.filter((sighting) => sighting.outlier === outlier).map((sighting) => {
        const range = Math.hypot(estimate.state.x - sighting.x, estimate.state.y - sighting.y);
        return [at(sighting, estimate), at(along(sighting, sighting.bearing_deg, 1.25 * range), estimate)];
      }),
    );
  return [
    lines(rays(estimates.slice(-RECENT_TIMES, -1), false), { color: fade(colour.faint, 0.45), width: 1 }),
    lines(rays(estimates.slice(-1), false), { color: colour.muted, width: 1 }),
    lines(rays(estimates.slice(-RECENT_TIMES), true), { color: colour.purple, width: 1.3, dash: "2px,3px" }),
  ];
}

function paths(estimates, at, colour, opacity) {
  if (!estimates.length) return [];
  const parts = stretches(estimates);
  const steady = legs(parts);
  const runs = steady.map((part) => part.map((estimate) => at(estimate.state, estimate)));
  const silences = runs.slice(1).map((run, index) => [runs[index].at(-1), run[0]]);
  const truths = parts.map((part) => part.filter(({ truth }) => truth).map((estimate) => at(estimate.truth, estimate)));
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

function layout(id, shown, newest, room) {
  const { clientWidth, clientHeight } = document.getElementById(id);
  const margin = { ...MARGINS[id] };
  const size = [clientWidth - margin.l - margin.r, clientHeight - margin.t - margin.b];
  const unit = newest.origin ? metresPerDegree(newest.lat) : [1, 1];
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
