// The newest estimate in words and numbers.

import { compass, count, decimalsFor, fixed, length, moment, percent, shortName, unitName } from "./format.js";
import { halfWidth, isStill, monteCarloError, spread } from "./store.js";

const ENGINES = { simcmc: "SIMCMC bank", smc: "SMC", sqmc: "SQMC" };

export const write = (id, text) => setText(document.getElementById(id), text);

export function setText(element, text) {
  // Writing the same text again would drop the user's selection and wake screen readers.
  if (element.textContent !== text) element.textContent = text;
}

export function element(tag, text, className = "") {
  return Object.assign(document.createElement(tag), { textContent: text, className });
}

/** Says in each card why a moment has no estimate of the selected `target`. */
export function showAbsence({ store, place }, target) {
  document.body.classList.toggle("no-estimate", !store.newest);
  const name = target && `“${shortName(target.name)}”`;
  let why = target ? "" : "This track has no estimate.";
  if (place?.time < target?.born) why = `${name} is first seen later, at ${moment(target.born)}.`;
  else if (place?.time < place?.first) why = `The history of ${name} goes back only to ${moment(place.first)}.`;
  for (const note of document.querySelectorAll(".absent")) setText(note, store.newest ? "" : why);
}

export function showFigures({ estimates, newest, settings: { engine, crs } }) {
  const { state, ellipse, truth } = newest;
  const name = ENGINES[newest.engine] ?? newest.engine;
  const error = monteCarloError(newest);
  write("position", position(newest));
  write("position-note", `${newest.status === "ended" ? "ended " : ""}at ${moment(newest.time)}${existence(newest)}`);
  write("grid-position", newest.globe && crs ? gridPosition(newest, crs) : "");
  showHeight(newest);
  const [pace, paceNote] = motion(newest);
  write("motion", pace);
  write("motion-note", paceNote);
  write("spread", `±${length(ellipse.major_m)}`);
  const miss = truth && length(newest.groundM * Math.hypot(truth.x - state.x, truth.y - state.y));
  const whose = newest.source === undefined ? "truth" : "nearest truth";
  write("spread-note", truth ? `95%; ${whose} is ${miss} away` : `95%; ±${length(ellipse.minor_m)} across`);
  write("error", `±${length(error)}`);
  write("error-note", spread(newest) > 0 ? `${percent(error / spread(newest))} of the spread` : "95%");
  write("particles", count(newest.particles));
  write("particles-note", `${name}, ${newest.final ? "final" : "refining"}`);

  const fallen = estimates.filter((estimate) => estimate.engine !== engine).length;
  const now = newest.engine === engine ? `Running: ${name}.` : `Fallback: ${name} (${newest.reason.replaceAll("_", " ")}).`;
  write("engine", engine === "simcmc" ? `${now} The fallback ran ${count(fallen)} of the last ${count(estimates.length)} observation times.` : now);
  document.body.classList.toggle("has-truth", estimates.some((estimate) => estimate.truth));
}

/** Rounded down, so that a target is never called certain. */
function existence({ existence: chance, status }) {
  return chance === undefined || status === "ended" ? "" : ` · ${Math.min(99, Math.floor(100 * chance))}% sure it exists`;
}

function showHeight({ state: { z, vz }, bands }) {
  document.getElementById("height-figure").hidden = z === undefined;
  if (z === undefined) return;
  const decimals = decimalsFor(halfWidth(bands.z));
  write("height", `${fixed(z, decimals)} m`);
  const climb = fixed(Math.abs(vz), decimalsFor(halfWidth(bands.vz)));
  write("height-note", `±${length(halfWidth(bands.z))}${bands.vz[0] > 0 || bands.vz[1] < 0 ? ` · ${vz < 0 ? "down" : "up"} ${climb} m/s` : ""}`);
}

function motion(estimate) {
  if (isStill(estimate)) return ["Still", "as the config states"];
  const { speed, course_deg, bands } = estimate;
  const [mean, low, high] = [speed, ...bands.speed].map((value) => fixed(value, decimalsFor(bands.speed[1] / 10)));
  return [`${mean} m/s · ${compass(course_deg)}`, `${low}–${high} m/s · ±${Math.ceil(halfWidth(bands.course_deg))}°`];
}

function gridPosition({ state, unitM, ellipse }, crs) {
  const [x, y] = [state.x, state.y].map((value) => `${fixed(value, decimalsFor(ellipse.major_m))} ${unitName(unitM)}`);
  return `x ${x}, y ${y} in ${/^\d+$/.test(crs) ? `EPSG:${crs}` : shortName(crs)}`;
}

function position({ spot, globe, unitM, ellipse }) {
  const signed = (value, decimals, [plus, minus], unit) => `${fixed(Math.abs(value), decimals)}${unit} ${value < 0 ? minus : plus}`;
  const [decimals, unit] = globe ? [decimalsFor(ellipse.minor_m / 111e3), "°"] : [decimalsFor(ellipse.major_m), ` ${unitName(unitM)}`];
  const [east, north] = [signed(spot[0], decimals, "EW", unit), signed(spot[1], decimals, "NS", unit)];
  return globe ? `${north}, ${east}` : `${east}, ${north}`;
}
