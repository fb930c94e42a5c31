// What the tracker has learned, of that which the config leaves out.

import { element, write } from "./figures.js";
import { angle, count, length } from "./format.js";
import { byName } from "./scene.js";

const MAX_SENSORS = 12; // Those with the largest errors.
const KINDS = ["still", "steady", "manoeuvring"];
const byId = (id) => document.getElementById(id);
const total = ([, { white_deg, persistent_deg }]) => Math.hypot(white_deg, persistent_deg);

export function showLearned({ learned }) {
  const { motion, scale_m, checked, sensors = {} } = learned ?? {};
  byId("nothing-learned").hidden = Boolean(learned);
  byId("learned-motion").hidden = !motion;
  for (const kind of motion ? KINDS : []) {
    byId(`${kind}-bar`).style.flexGrow = motion[kind];
    write(`${kind}-share`, `${Math.round(100 * motion[kind])}%`);
  }
  byId("learned-scale").hidden = !scale_m;
  write("scale", scale_m ? length(scale_m) : "");

  const all = Object.entries(sensors).sort((a, b) => total(b) - total(a));
  const largest = Math.max(...all.flatMap(([, errors]) => [errors.white_deg, errors.persistent_deg]));
  const rows = all.slice(0, MAX_SENSORS).sort(([a], [b]) => byName(a, b)).map(([name, errors]) => {
    const row = element("tr", "");
    row.append(Object.assign(element("td", name), { title: name }), ...[errors.white_deg, errors.persistent_deg].map((size) => {
      const cell = element("td", angle(size));
      cell.style.setProperty("--share", size / largest || 0);
      return cell;
    }));
    return row;
  });
  byId("learned-sensors").hidden = !rows.length;
  byId("learned-sensors").classList.toggle("unchecked", !checked);
  byId("errors").replaceChildren(...rows);
  write("checked", (checked
    ? "The persistent errors have been checked where three or more sensors cross."
    : "The persistent errors are mostly a guess until three or more sensors have followed the target for a long way.") +
    (all.length > rows.length ? ` ${count(all.length - rows.length)} sensors with smaller errors are left out.` : ""));
}
