// Each flag in a few words on the map, and what it means under "Warnings".

import { element, setText } from "./figures.js";
import { count } from "./format.js";

const COASTING_TIMES = 10; // Among lone bearings, every target coasts for a few times between its own.
const FLAGS = {
  between_lobes: ["The estimate is not a likely place", "It is the mean of separate or curved regions, and lies outside them. Go by the blue regions."],
  range_unobservable: ["Range is poorly known", "The bearings give the direction but hardly the distance. Take one from another place."],
  sensor_missing: ["A sensor keeps missing", "Its bearings miss the target again and again. Check its place, its north and its angle convention."],
  reacquired: ["Track started again", "The target was lost, or a silence was so long that its old position said nothing."],
  coasting: ["Coasting", "No bearing was given to this target at this time, so the estimate is a prediction."],
  outlier: ["Outlier discounted", "A bearing missed the prediction by over 4 standard deviations. A few are normal."],
  revised: ["Revised by a late bearing", "A bearing came late and changed an estimate that was already published."],
  collapsed: ["Particles collapsed", "Almost all the weight sits on a few particles, so the regions may be too small."],
  few_families: ["Monte Carlo error is rough", "The particles descend from few ancestors, so that error is probably larger than stated."],
  short_lag: ["Monte Carlo error is understated", "Sampling errors from long ago still matter, as for a still target, and are not counted."],
};
const wordsFor = (flag) => (Object.hasOwn(FLAGS, flag) ? FLAGS[flag] : [flag.replaceAll("_", " "), ""]);

/** Builds the list's items anew only when its flags change. */
function itemsOf(id, flags, build) {
  const list = document.getElementById(id);
  if (list.dataset.flags !== flags.join()) list.replaceChildren(...flags.map((flag) => build(...wordsFor(flag))));
  list.dataset.flags = flags.join();
  return list.children;
}

/** `between_lobes` is the page's own: only the particles show it. */
export function showFlags({ estimates, newest }, cloud) {
  const raised = [...(cloud?.holds_mean === false ? ["between_lobes"] : []), ...(newest?.flags ?? [])]
    .filter((flag) => flag !== "coasting" || estimates.slice(-COASTING_TIMES).every(({ flags }) => flags.includes(flag)));
  itemsOf("flags", raised, (title, meaning) => {
    const item = element("li", "");
    item.append(Object.assign(element("a", title), { href: "#warnings-card", title: meaning }));
    return item;
  });
  const counts = new Map([...Object.keys(FLAGS), ...raised].map((flag) => [flag, 0]));
  for (const { flags } of estimates) for (const flag of flags) counts.set(flag, (counts.get(flag) ?? 0) + 1);
  const seen = [...counts.keys()].filter((flag) => counts.get(flag) || raised.includes(flag));
  const items = itemsOf("warnings", seen, (title, meaning) => {
    const item = element("li", "");
    item.append(element("b", title), element("span", ""), element("p", meaning));
    return item;
  });
  seen.forEach((flag, index) => {
    const times = counts.get(flag) ? `${count(counts.get(flag))} of ${count(estimates.length)}` : "";
    items[index].classList.toggle("raised", raised.includes(flag));
    setText(items[index].children[1], [raised.includes(flag) && "now", times].filter(Boolean).join(" · "));
  });
  document.getElementById("no-warnings").hidden = seen.length > 0;
}
