// Which sensors are corrected, suspect, silent or disabled, in a few words for the table and the map.

import { fixed } from "./format.js";

const signed = (value, unit) => {
  const size = Math.abs(value);
  return `${value < 0 ? "−" : "+"}${fixed(size, size < 1 ? 2 : unit === " m" && size >= 10 ? 0 : 1)}${unit}`;
};

/** Each has the sign of the setting that would state it. */
function corrections({ bias_deg, bias_elevation_deg, clock_offset_s, shift_x, shift_y }) {
  return [
    bias_deg && signed(bias_deg, "°"),
    bias_elevation_deg && `elevation ${signed(bias_elevation_deg, "°")}`,
    clock_offset_s && `clock ${signed(clock_offset_s, " s")}`,
    (shift_x || shift_y) && `moved ${signed(shift_x ?? 0, " m")} east, ${signed(shift_y ?? 0, " m")} north`,
  ].filter(Boolean).join(", ");
}

/** By name, for the sensors that are not simply well. The past has no `status`, so there the estimate tells. */
export function standingsOf(estimate, status) {
  const learned = Object.entries(estimate?.learned?.sensors ?? {}).filter(([, found]) => corrections(found));
  const reports = status?.health.standing ?? learned.map(([sensor, found]) => ({ sensor, status: "corrected", corrections: found }));
  return new Map(reports.map(({ sensor, status: word, message = "", corrections: found = {} }) => {
    const values = corrections(found);
    const words = word === "corrected" || !values ? `${word} ${values}`.trim() : `${word}, corrected ${values}`;
    return [sensor, { words, message, isFault: word !== "disabled", isQuiet: word === "silent" || word === "disabled" }];
  }));
}
