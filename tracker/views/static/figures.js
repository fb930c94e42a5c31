// The newest estimate in words and numbers.

import { compass, count, decimalsFor, fixed, length, moment, percent } from "./format.js";
import { halfWidth, isStill, monteCarloError, spread } from "./store.js";

const ENGINES = { simcmc: "SIMCMC bank", smc: "SMC", sqmc: "SQMC" };
const FLAGS = {
  outlier: "Outlier discounted",
  few_families: "Monte Carlo error is rough",
  short_lag: "Monte Carlo error is understated",
  range_unobservable: "Range is poorly known",
  reacquired: "Track started again",
  sensor_missing: "A sensor keeps missing",
  revised: "Revised by a late bearing",
  collapsed: "Particles collapsed",
};

export function write(id, text) {
  const element = document.getElementById(id);
  // Writing the same text again would drop the user's selection and wake screen readers.
  if (element.textContent !== text) element.textContent = text;
}

export function element(tag, text, className = "") {
  return Object.assign(document.createElement(tag), { textContent: text, className });
}

export function showFigures({ estimates, newest }, engine) {
  const { state, ellipse, truth } = newest;
  const name = ENGINES[newest.engine] ?? newest.engine;
  const error = monteCarloError(newest);
  write("position", position(newest));
  write("position-note", `at ${moment(newest.time)}`);
  const [pace, paceNote] = motion(newest);
  write("motion", pace);
  write("motion-note", paceNote);
  write("spread", `±${length(ellipse.major_m)}`);
  const miss = truth && length(Math.hypot(truth.x - state.x, truth.y - state.y));
  write("spread-note", truth ? `95%; truth is ${miss} away` : `95%; ±${length(ellipse.minor_m)} across`);
  write("error", `±${length(error)}`);
  write("error-note", spread(newest) > 0 ? `${percent(error / spread(newest))} of the spread` : "95%");
  write("particles", count(newest.particles));
  write("particles-note", `${name}, ${newest.final ? "final" : "refining"}`);

  const fallen = estimates.filter((estimate) => estimate.engine !== engine).length;
  const now = newest.engine === engine ? `Running: ${name}.` : `Fallback: ${name} (${newest.reason.replaceAll("_", " ")}).`;
  write("engine", engine === "simcmc" ? `${now} The fallback ran ${count(fallen)} of the last ${count(estimates.length)} observation times.` : now);
  document.getElementById("flags").replaceChildren(...newest.flags.map((flag) => element("li", FLAGS[flag] ?? flag.replaceAll("_", " "))));
  document.body.classList.toggle("has-truth", estimates.some((estimate) => estimate.truth));
}

function motion(estimate) {
  if (isStill(estimate)) return ["Still", "as the config states"];
  const { speed, course_deg, bands } = estimate;
  const [mean, low, high] = [speed, ...bands.speed].map((value) => fixed(value, decimalsFor(bands.speed[1] / 10)));
  return [`${mean} m/s · ${compass(course_deg)}`, `${low}–${high} m/s · ±${Math.ceil(halfWidth(bands.course_deg))}°`];
}

function position({ state, lat, lon, origin, ellipse }) {
  const signed = (value, decimals, [plus, minus], unit) => `${fixed(Math.abs(value), decimals)}${unit} ${value < 0 ? minus : plus}`;
  const [decimals, unit] = origin ? [decimalsFor(ellipse.minor_m / 111e3), "°"] : [decimalsFor(ellipse.major_m), " m"];
  const [east, north] = [signed(lon ?? state.x, decimals, "EW", unit), signed(lat ?? state.y, decimals, "NS", unit)];
  return origin ? `${north}, ${east}` : `${east}, ${north}`;
}
