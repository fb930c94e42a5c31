// The selected track in full, for the map and the close-up: its bearings, path, posterior and truth.

import { split, truthRuns } from "./store.js";

const RECENT_TIMES = 10; // The daemon sends the lines of bearing of this many times.
const FRESH_TIMES = 300; // The older path is faded, so that the newer shows where they cross.
const LAGGING = 0.35; // Of the ellipse's major axis. Contours from farther back would sit beside the target.

const recentRays = ({ estimates, shapes }) =>
  estimates.slice(-RECENT_TIMES).map(({ time }) =>
    (shapes.get(time)?.rays ?? []).map(([sensor, outlier, ends]) => ({ sensor, outlier, ends })));

/** Each as [name, spot]. The outline comes less often, so recent bearings know better where a sensor is. */
export function sensorsOf(store) {
  const latest = new Map(recentRays(store).flat().map(({ sensor, ends }) => [sensor, ends[0]]));
  return store.outline.sensors.map(([name, spot]) => [name, latest.get(name) ?? spot]);
}

/** Where the recent bearings were taken, which for a moving sensor is more than one place. */
export const stationsOf = (store) => recentRays(store).flat().map(({ ends }) => ends[0]);

/** While the history is still arriving, the newest estimate so far has no shape. */
export const ringOf = ({ shapes }, estimate) => shapes.get(estimate.time)?.ring ?? [estimate.spot];

export function drawBearings(pen, store, times = RECENT_TIMES) {
  const { faint, muted, purple } = pen.colour;
  const recent = recentRays(store).filter((rays) => rays.length).slice(-times);
  const rays = (some, outlier) => some.flat().filter((ray) => ray.outlier === outlier).map(({ ends }) => ends);
  pen.lines(rays(recent.slice(0, -1), false), { stroke: faint, opacity: 0.55 });
  pen.lines(rays(recent.slice(-1), false), { stroke: muted });
  pen.lines(rays(recent, true), { stroke: purple, width: 1.3, dash: [1, 4] });
  pen.triangles(stationsOf(store), 4, { fill: faint });
}

export function drawPath(pen, estimates, outline, fresh = FRESH_TIMES, faded = 0.3) {
  drawLegs(pen, estimates.slice(0, 1 - fresh), outline, faded);
  drawLegs(pen, estimates.slice(-fresh), outline, 1);
}

function drawLegs(pen, estimates, outline, opacity) {
  const { faint, orange, ink } = pen.colour;
  const runs = split(estimates, outline.legs).map((part) => part.map(({ spot }) => spot));
  const links = runs.slice(1).map((run, index) => [runs[index].at(-1), run[0]]);
  const truths = split(estimates, outline.starts[0]).flatMap(truthRuns).map((part) => part.map(({ truth }) => truth.spot));
  pen.lines(links, { stroke: faint, width: 1.3, dash: [0.5, 4], opacity });
  pen.lines(runs, { stroke: orange, width: 1.8, opacity });
  pen.dots(runs.filter((run) => run.length === 1).flat(), 2, { fill: orange, opacity });
  pen.lines(truths, { stroke: ink, width: 1.1, dash: [3, 4], opacity });
}

/** Clouds come less often than estimates. This is the newest that has its estimate, and that estimate. */
export function newestCloud({ clouds, estimates }) {
  const pairs = clouds.map((cloud) => [cloud, estimates.findLast(({ time }) => time === cloud.time)]);
  return pairs.find(([, estimate]) => estimate) ?? [];
}

/** The newest cloud, if it still describes the newest estimate. */
export function freshCloud(store) {
  const [[cloud, then], { state, ellipse, groundM }] = [newestCloud(store), store.newest];
  if (!cloud) return undefined;
  const change = groundM * Math.hypot(state.x - then.state.x, state.y - then.state.y) + Math.abs(ellipse.major_m - then.ellipse.major_m);
  return change <= LAGGING * ellipse.major_m ? cloud : undefined;
}

/** The 50% and 95% regions where `cloud` has them. The ellipse is then only an outline. */
export function drawPosterior(pen, ring, cloud) {
  const { blue } = pen.colour;
  if (!cloud?.most) return pen.area([ring], { fill: blue, fillOpacity: 0.18, stroke: blue, width: 1.3 });
  pen.area(cloud.most, { fill: blue, fillOpacity: 0.2 });
  pen.area(cloud.half, { fill: blue, fillOpacity: 0.34 });
  return pen.lines([ring], { stroke: blue, width: 1.3 });
}

export function drawEstimate(pen, { spot, truth, status }) {
  const { orange, card, ink } = pen.colour;
  if (truth) pen.crosses([truth.spot], [6, 0], { stroke: ink, width: 1.6 });
  if (status === "ended") return pen.crosses([spot], [4.5, 4.5], { stroke: orange, width: 2.6 });
  pen.dots([spot], 7, { fill: card });
  return pen.dots([spot], 5.5, { fill: orange });
}
