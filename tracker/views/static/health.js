// The table of sensors. Names come from outside, so they only ever enter the page as text.

import { element, write } from "./figures.js";
import { angle, clock, count, duration, fixed, wrap } from "./format.js";
import { byName } from "./scene.js";
import { standingsOf } from "./standing.js";

const RESIDUALS = 40; // As many dots as fit side by side in the strip.
const MAX_ROWS = 100; // The table is rebuilt twice a second.
const [WIDTH, HEIGHT] = [160, 26];

const median = (values) => Float64Array.from(values).sort()[values.length >> 1];
const usualMiss = (recent) => median(recent.map(({ residual_deg }) => Math.abs(residual_deg)));
const total = (causes) => Object.values(causes).reduce((sum, number) => sum + number, 0);

function refusals(causes) {
  const each = Object.entries(causes).filter(([, number]) => number > 0)
    .map(([cause, number]) => `${count(number)} ${cause.replaceAll("_", " ")}`);
  return each.join(", ") || "0";
}

/** The counts are those of the moment's `status`. Without one, as in the past, only the bearings in `estimates` tell. */
export function showHealth({ estimates }, { status, isPresent }) {
  const seen = estimates.flatMap(({ time, bearings }) => bearings.map((bearing) => ({ ...bearing, time })));
  const sightings = Map.groupBy(seen, ({ sensor }) => sensor);
  const { sensors = [], accepted, late, queued, refused = {} } = status?.health ?? {};
  const known = new Map(sensors.map((sensor) => [sensor.sensor, sensor]));
  const standings = standingsOf(estimates.at(-1), status);
  const names = [...new Set([...standings.keys(), ...known.keys(), ...sightings.keys()])].slice(0, MAX_ROWS).sort(byName);
  const recents = names.map((name) => sightings.get(name)?.slice(-RESIDUALS) ?? []);
  // One scale for all, or a sensor that misses by ten degrees would look like one that misses by one.
  const limit = 4 * Math.max(...recents.filter((recent) => recent.length).map(usualMiss), 0) || 1;
  const rows = names.map((name, index) => row(name, known.get(name), standings.get(name), recents[index], limit, isPresent ? status?.stale_s : null));
  write("residual-scale", recents.some((recent) => recent.length) ? `, to ±${angle(limit)}` : "");
  document.getElementById("sensors").replaceChildren(...rows);
  const takesBearings = accepted || queued || total(refused); // A cluster's watcher takes none.
  const totals = `All tracks: ${count(accepted)} accepted · ${count(late)} late · ${count(queued)} queued · refused: ${refusals(refused)}`;
  write("totals", !status ? "Counts are kept only for the latest time." : takesBearings ? totals : "");
  document.getElementById("health").hidden = !rows.length && !total(refused);
}

/** `sensor` has the daemon's counts, if any. Without `staleSeconds`, "Heard" is a time and not an age. */
function row(name, sensor, standing, recent, limit, staleSeconds) {
  const cell = (text, warning) => element("td", text, warning ? "warning" : "");
  const bearing = recent.at(-1)?.bearing_deg ?? sensor?.bearing_deg ?? null;
  const residuals = cell("");
  if (recent.length) residuals.append(strip(recent, limit));
  const silent = staleSeconds !== null && sensor?.age_s > staleSeconds;
  const ago = () => (silent ? `silent ${duration(sensor.age_s)}` : sensor.age_s < 1 ? "now" : `${duration(sensor.age_s)} ago`);
  const time = sensor?.time ?? recent.at(-1)?.time;
  const decimals = usualMiss(recent) < 0.2 ? 2 : 1;
  const line = document.createElement("tr");
  line.append(
    Object.assign(cell(name), { title: name }),
    cell(sensor && staleSeconds !== null ? ago() : time === undefined ? "–" : `at ${clock(time)}`, silent),
    Object.assign(cell(standing?.words ?? "–"), { title: standing?.message ?? "", className: standing?.isFault ? "fault" : "" }),
    cell(bearing === null ? "–" : `${fixed(wrap(bearing), 1)}°`),
    residuals,
    cell(recent.length ? `${fixed(median(recent.map(({ residual_deg }) => residual_deg)), decimals)}°` : "–"),
    ...["accepted", "late", "lost"].map((key) => cell(sensor ? count(sensor[key]) : "–")),
    cell(sensor ? refusals(sensor.refused) : "–", sensor && total(sensor.refused) > 0),
  );
  // A phone has no room for columns, so there each cell carries its own title.
  document.querySelectorAll("#health th").forEach(({ textContent }, index) => {
    if (index > 0 && line.cells[index] !== residuals) line.cells[index].dataset.title = textContent;
  });
  return line;
}

function shape(tag, attributes) {
  const made = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) made.setAttribute(name, value);
  return made;
}

/** Residuals about a zero line, newest on the right. Outliers are rings, pinned to the edge. */
function strip(recent, limit) {
  const picture = shape("svg", { width: WIDTH, height: HEIGHT, role: "img" });
  picture.append(
    Object.assign(shape("title", {}), { textContent: `Measured minus estimated, to ±${angle(limit)}` }),
    shape("line", { x1: 0, x2: WIDTH, y1: HEIGHT / 2, y2: HEIGHT / 2 }),
    ...recent.map(({ residual_deg, outlier }, index) => shape("circle", {
      cx: WIDTH - 4 - ((recent.length - 1 - index) * (WIDTH - 8)) / (RESIDUALS - 1),
      cy: HEIGHT / 2 - (HEIGHT / 2 - 4) * Math.max(-1, Math.min(1, residual_deg / limit)),
      r: outlier ? 2.6 : 1.5,
      class: outlier ? "outlier" : "",
    })),
  );
  return picture;
}
