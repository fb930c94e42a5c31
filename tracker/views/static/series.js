// Turns estimates into series that can be drawn honestly. `tracker/views/series.py` has the same rules.

import { halfWidth } from "./store.js";

const DEGREES = 180 / Math.PI;
const SILENCE_GAPS = 10;
const SILENCE_SHARE = 0.025;
const UNKNOWN_COURSE_DEG = 180;
const WIDEST_BAND = 6;

export const median = (values) => Float64Array.from(values).sort()[values.length >> 1];
const nearest = (angle, reference) => angle - 360 * Math.round((angle - reference) / 360);

/** Split wherever the bearings fell silent for long, or the track started again. */
export function stretches(estimates) {
  const gaps = estimates.slice(1).map((estimate, index) => estimate.time - estimates[index].time);
  const span = estimates.at(-1).time - estimates[0].time;
  // The upper quartile, since bursts would drag a median down.
  const usual = Float64Array.from(gaps).sort()[Math.floor(0.75 * (gaps.length - 1))];
  const silence = Math.max(SILENCE_GAPS * usual, SILENCE_SHARE * span);
  const found = [];
  estimates.forEach((estimate, index) => {
    if (index === 0 || gaps[index - 1] > silence || estimate.flags.includes("reacquired")) found.push([]);
    found.at(-1).push(estimate);
  });
  return found;
}

/** Split again wherever the estimate jumped: a correction is no path that the target took. */
export function legs(parts) {
  const jumped = (before, after) =>
    Math.hypot(after.state.x - before.state.x, after.state.y - before.state.y) >
    after.ellipse.major_m + after.bands.speed[1] * (after.time - before.time);
  const found = [];
  for (const part of parts) {
    part.forEach((estimate, index) => {
      if (index === 0 || jumped(part[index - 1], estimate)) found.push([]);
      found.at(-1).push(estimate);
    });
  }
  return found;
}

/** What an axis must hold: every value and all but the widest bands. A track's first can dwarf the rest. */
export function toFit(rows) {
  const cap = WIDEST_BAND * median(rows.map(({ band }) => halfWidth(band)));
  return rows.flatMap(({ band, value, truth }) => [value, truth ?? value, ...(halfWidth(band) <= cap ? band : [])]);
}

/** Each of these maps stretches to stretches of {time, value, band, error, truth}. */
export const position = (axis) => (parts) =>
  parts.map((part) =>
    part.map(({ time, state, bands, mc_interval, truth }) => (
      { time, value: state[axis], band: bands[axis], error: halfWidth(mc_interval[axis]), truth: truth?.[axis] }
    )),
  );

export const speed = (parts) =>
  parts.map((part) =>
    part.map((estimate) => ({
      time: estimate.time,
      value: estimate.speed,
      band: estimate.bands.speed,
      error: velocityError(estimate, estimate.course_deg),
      truth: estimate.truth?.vx === undefined ? undefined : Math.hypot(estimate.truth.vx, estimate.truth.vy),
    })),
  );

/** Continuous through north. A course that could be almost anything is not followed round and round. */
export function course(parts) {
  const found = [];
  let total = 0;
  let seen = 0;
  for (const part of parts) {
    let previous = null;
    for (const estimate of part) {
      const { time, course_deg, bands, truth } = estimate;
      const centre = seen ? total / seen : course_deg;
      const known = 2 * halfWidth(bands.course_deg) < UNKNOWN_COURSE_DEG;
      const value = nearest(course_deg, known && previous !== null ? previous : centre);
      if (previous === null || Math.abs(value - previous) > 180) found.push([]);
      found.at(-1).push({
        time,
        value,
        band: bands.course_deg.map((edge) => edge + value - course_deg),
        error: Math.atan2(velocityError(estimate, course_deg + 90), estimate.speed) * DEGREES,
        truth: truth?.vx === undefined ? undefined : nearest(Math.atan2(truth.vx, truth.vy) * DEGREES, known ? value : centre),
      });
      previous = value;
      total += value;
      seen += 1;
    }
  }
  return found;
}

/** The estimate gives no covariance of its errors, so this is the largest that any would allow. */
function velocityError({ mc_interval: { vx, vy } }, directionDeg) {
  const direction = directionDeg / DEGREES;
  return Math.abs(Math.sin(direction)) * halfWidth(vx) + Math.abs(Math.cos(direction)) * halfWidth(vy);
}

/** [first, last] times of each run of estimates made by another engine than the one configured. */
export function fallbacks(estimates, engine) {
  const runs = [];
  estimates.forEach((estimate, index) => {
    if (estimate.engine === engine) return;
    if (index === 0 || estimates[index - 1].engine === engine) runs.push([estimate.time, estimate.time]);
    runs.at(-1)[1] = estimate.time;
  });
  return runs;
}
