// Numbers as a person would write them. The page is in English, so the locale is too.

const CALENDAR_FROM_S = 1e8;
const significant = new Intl.NumberFormat("en", { maximumSignificantDigits: 2 });
const fixedFormats = []; // By their decimals. Making one takes far longer than using it.

export const count = new Intl.NumberFormat("en").format;
export const isCalendar = (time) => time > CALENDAR_FROM_S && time < 2.5e11;

export function fixed(value, decimals) {
  const digits = { minimumFractionDigits: decimals, maximumFractionDigits: decimals, signDisplay: "negative" };
  fixedFormats[decimals] ??= new Intl.NumberFormat("en", digits);
  return fixedFormats[decimals].format(value).replace("-", "−");
}

/** Enough decimals to show a tenth of `spread`, and no more. Rounding can leave a spread of nothing below zero. */
export function decimalsFor(spread) {
  return Math.min(6, Math.max(0, 1 - Math.floor(Math.log10(spread > 0 ? spread : 1))));
}

export function length(metres) {
  if (metres >= 1000) return `${significant.format(metres / 1000)} km`;
  if (metres >= 0.1 || metres === 0) return `${significant.format(metres)} m`;
  return metres >= 0.01 ? `${significant.format(metres * 100)} cm` : `${significant.format(metres * 1000)} mm`;
}

export const percent = (share) => `${significant.format(100 * share)}%`;
export const angle = (degrees) => `${significant.format(degrees)}°`;
export const unitName = (metres) => (metres === 1 ? "m" : Math.abs(metres - 0.3048) < 1e-4 ? "ft" : "grid units");
export const wrap = (degrees) => ((degrees % 360) + 360) % 360;
export const compass = (degrees) => `${String(wrap(Math.round(degrees))).padStart(3, "0")}°`;

export function duration(seconds) {
  if (seconds < 120) return `${Math.floor(seconds)} s`;
  if (seconds < 7200) return `${Math.floor(seconds / 60)} min`;
  return seconds < 172800 ? `${Math.floor(seconds / 3600)} h` : `${Math.floor(seconds / 86400)} days`;
}

export function moment(time) {
  if (!isCalendar(time)) return `${fixed(time, 1)} s`;
  return `${new Date(time * 1000).toISOString().slice(0, 19).replace("T", " ")} UTC`;
}

/** A moment without its date. */
export const clock = (time) => (isCalendar(time) ? moment(time).slice(11, 19) : moment(time));

export function shortName(name) {
  const letters = [...name];
  return letters.length > 24 ? `${letters.slice(0, 23).join("")}…` : name;
}
