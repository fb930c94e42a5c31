// The map: every target, and the selected one in full, over tiles or a plain grid.

import { write } from "./figures.js";
import { count, shortName } from "./format.js";
import { watchGestures } from "./gestures.js";
import { drawCoordinates, drawGrid, drawScale } from "./graticule.js";
import { Pen } from "./pen.js";
import { hueOf } from "./scene.js";
import { drawBearings, drawEstimate, drawPath, drawPosterior, freshCloud, ringOf, sensorsOf, stationsOf } from "./selected.js";
import { Tiles } from "./tiles.js";
import { View } from "./view.js";

const REACH_PX = 22; // A fingertip.
const MOST_LABELS = 250; // More could not be placed on any screen.
const CROWD = 3; // Among more targets than this, the selected one's old path and bearings would hide the others.
const INK = 1.5; // All the trails together are at most this many times as long as the map is wide,
const SHORTEST_TRAIL_PX = 30; // unless that leaves too little to show a heading.
const VAGUE = 4; // Times the median ellipse. A track's first guesses can lie far from all the rest.
const byId = (id) => document.getElementById(id);

export class TargetMap {
  view = new View();
  /** What the view fits: "all", "selected", or null once the user has moved it. */
  fits = "all";
  #layers = {};
  #tiles = null;
  #isOpen = false;
  #hits = [];
  #onChange;

  /** `onChange()` asks for a new frame. */
  constructor({ onChange, onSelect }) {
    const canvas = byId("map");
    this.#onChange = onChange;
    const moved = () => this.fit(null);
    watchGestures(canvas, this.view, {
      moved,
      clicked: (pixel) => this.#at(pixel) !== undefined && onSelect(this.#at(pixel)),
      hovered: (pixel) => {
        canvas.title = this.#at(pixel) ?? "";
        canvas.style.cursor = canvas.title && "pointer";
      },
    });
    for (const [id, factor] of [["zoom-in", 2], ["zoom-out", 0.5]]) {
      byId(id).addEventListener("click", () => this.view.scale && (this.view.zoom(factor), moved()));
    }
    for (const what of ["all", "selected"]) byId(`fit-${what}`).addEventListener("click", () => this.fit(what));
    byId("open-map").addEventListener("click", () => {
      this.#isOpen = !this.#isOpen;
      this.setLayers(this.#layers);
    });
  }

  fit(what) {
    this.fits = what;
    if (what) this.view.scale = null;
    for (const one of ["all", "selected"]) byId(`fit-${one}`).setAttribute("aria-pressed", one === what);
    this.#onChange();
  }

  /** `open` is OpenStreetMap, which is never asked for until its button is pressed. */
  setLayers(layers) {
    this.#layers = layers;
    const layer = this.#isOpen ? layers.open : layers.own;
    if (JSON.stringify(layer) !== JSON.stringify(this.#tiles?.layer)) this.#tiles = layer ? new Tiles(layer, this.#onChange) : null;
    byId("open-map").setAttribute("aria-pressed", this.#isOpen);
    this.#onChange();
  }

  /** `whole` is every estimate held of the selected track, so that going back in time keeps the view. */
  draw({ store, whole, targets, track, unitM, standings }) {
    const { view } = this;
    const pen = new Pen(byId("map"), view);
    const own = targets.find(({ name }) => name === track);
    const globe = (store.newest ?? own ?? whole.at(-1) ?? targets[0])?.globe ?? view.globe;
    const present = targets.filter(({ name, phase }) => phase !== "gone" || name === track);
    const shown = present.filter((target) => target.globe === globe);
    const others = shown.filter((target) => target !== own || !store.newest);
    if (globe !== view.globe && !this.fits) this.fit("all");
    view.setFrame(globe, unitM);
    if (this.fits === "selected" && store.newest) view.fit(ringOf(store, store.newest), 5);
    // While another track is on its way, the view must not close in on what is left.
    else if (this.fits === "all" || view.scale === null) view.fit(extent(view, store, whole, shown), 1.22, Boolean(store.newest));
    if (view.scale === null) return;

    drawGrid(pen);
    this.#drawTiles(pen, present.length - shown.length);
    const inView = shown.filter(({ spot }) => pen.shows(view.pixel(spot))).length;
    const trailPx = Math.max(SHORTEST_TRAIL_PX, (INK * view.size[0]) / Math.max(inView, 1));
    if (store.newest && inView > CROWD) {
      const fresh = countWithin(view, store.estimates, ({ spot }) => spot, 2 * trailPx);
      drawBearings(pen, store, 2);
      drawPath(pen, store.estimates.slice(-2 * fresh), store.outline, fresh);
    } else if (store.newest) {
      drawBearings(pen, store);
      drawPath(pen, store.estimates, store.outline);
    }
    for (const target of others) drawTrail(pen, target, trailPx);
    if (store.newest) drawPosterior(pen, ringOf(store, store.newest), freshCloud(store));
    const sensors = sensorsOf(store).map(([name, spot]) => ({ name, spot, ...standings.get(name) }));
    drawSensors(pen, sensors);
    for (const target of others) drawMarker(pen, target);
    if (store.newest) drawEstimate(pen, store.newest);
    if (store.newest && own?.phase === "new") drawBirth(pen, store.newest.spot, pen.colour.orange);
    drawCoordinates(pen);
    drawScale(pen);
    const selected = store.newest ? [{ ...own, name: track, spot: store.newest.spot, isSelected: true }] : [];
    this.#drawNames(pen, [...selected, ...others], sensors);
  }

  #drawTiles(pen, elsewhere) {
    const { globe, size } = this.view;
    const tiles = globe ? this.#tiles : null;
    const { drawn, note } = tiles?.draw(pen) ?? {};
    // A veil, so that the track stands out from a busy map.
    if (drawn) pen.paint({ fill: pen.colour.card, opacity: Number(pen.colour.veil) }, (path) => path.rect(0, 0, ...size));
    write("credit", [note, drawn && tiles.layer.attribution].filter(Boolean).join(" · "));
    if (drawn && tiles.layer.link) byId("credit").href = tiles.layer.link;
    else byId("credit").removeAttribute("href");
    byId("open-row").hidden = !globe;
    const frame = globe ? "x and y" : "latitude and longitude";
    write("elsewhere", elsewhere ? `Not on this map: ${count(elsewhere)} in ${frame}. Select one to see them.` : "");
  }

  #drawNames(pen, targets, sensors) {
    const origin = byId("map").getBoundingClientRect();
    for (const cover of ["map-tools", "flags", "credit"]) {
      const { left, top, right, bottom } = byId(cover).getBoundingClientRect();
      pen.reserve([left - origin.left, top - origin.top, right - origin.left, bottom - origin.top]);
    }
    this.#hits = targets.map((target) => ({ target, pixel: pen.view.pixel(target.spot) })).filter(({ pixel }) => pen.shows(pixel));
    const named = this.#hits.slice(0, MOST_LABELS);
    for (const { pixel: [x, y] } of named) pen.reserve([x - 4, y - 4, x + 4, y + 4]);
    for (const { name, spot, words } of sensors.filter(({ isFault }) => isFault)) {
      const style = { fill: pen.colour.bad, font: "700 12px", always: true };
      if (!pen.label(`${shortName(name)} · ${words}`, spot, style)) pen.label(shortName(name), spot, style); // On a narrow map.
    }
    for (const hit of named) {
      const { name, spot, phase, isSelected } = hit.target;
      const words = shortName(name) + ({ new: " · new", ended: " · ended", gone: " · ended" }[phase] ?? "");
      const style = isSelected ? { fill: pen.colour.ink, font: "700 13px", always: true } : { ...look(pen, hit.target), font: "500 12px" };
      if (name !== "default" || targets.length > 1) hit.box = pen.label(words, spot, style);
    }
    for (const { name, spot } of sensors.filter(({ isFault }) => !isFault)) pen.label(shortName(name), spot, { font: "11.5px" });
  }

  /** The name of the target whose marker is nearest to a pixel, or whose label is under it. */
  #at([x, y]) {
    const distance = ({ pixel, box }) => {
      const away = Math.hypot(pixel[0] - x, pixel[1] - y);
      return box && box[0] <= x && x <= box[2] && box[1] <= y && y <= box[3] ? Math.min(away, 6) : away;
    };
    return this.#hits.filter((hit) => distance(hit) <= REACH_PX).sort((a, b) => distance(a) - distance(b))[0]?.target.name;
  }
}

/** The spots that the whole view must hold. */
function extent(view, store, whole, targets) {
  const majors = Float64Array.from(whole, ({ ellipse }) => ellipse.major_m).sort();
  const usual = majors[(majors.length - 1) >> 1];
  const path = whole.filter(({ ellipse, globe }) => ellipse.major_m <= VAGUE * usual && globe === view.globe);
  const spots = [...targets, ...path].map(({ spot }) => spot);
  if (!store.newest) return spots;
  const { newest } = store;
  const ring = newest.ellipse.major_m <= VAGUE * usual || targets.length < 2 ? ringOf(store, newest) : [];
  const truth = newest.truth ? [newest.truth.spot] : [];
  return [newest.spot, ...spots, ...ring, ...truth, ...stationsOf(store), ...sensorsOf(store).map(([, spot]) => spot)];
}

function look({ colour }, { name, phase }) {
  return { fill: colour[`hue${hueOf(name)}`], opacity: phase === "new" || phase === "live" ? 1 : 0.55 };
}

/** How many of the last `items` it takes to make a line this long; two at least. */
function countWithin(view, items, spotOf, pixels) {
  let [taken, left, last] = [1, pixels, view.pixel(spotOf(items.at(-1)))];
  for (; taken < items.length && left > 0; taken += 1) {
    const next = view.pixel(spotOf(items.at(-1 - taken)));
    [left, last] = [left - Math.hypot(next[0] - last[0], next[1] - last[1]), next];
  }
  return Math.max(taken, 2);
}

/** A faulty one is ringed as well as red, and a silent one is hollow. */
function drawSensors(pen, sensors) {
  const { muted, card, bad } = pen.colour;
  for (const { spot, isFault, isQuiet } of sensors) {
    const colour = isFault ? bad : muted;
    if (isFault) pen.dots([spot], 11, { stroke: bad, width: 1.5 });
    pen.triangles([spot], 7, isQuiet ? { fill: card, stroke: colour, width: 1.5 } : { fill: colour, stroke: card });
  }
  byId("fault-key").hidden = !sensors.some(({ isFault }) => isFault);
}

function drawTrail(pen, target, pixels) {
  const { fill, opacity } = look(pen, target);
  const marks = target.marks.slice(-countWithin(pen.view, target.marks, ([, x, y]) => [x, y], pixels));
  const half = (marks.length - 1) >> 1;
  for (const [part, strength] of [[marks.slice(0, half + 1), 0.3], [marks.slice(half), 0.75]]) {
    const runs = [];
    for (const [, x, y, follows] of part) {
      if (!follows || !runs.length) runs.push([]);
      runs.at(-1).push([x, y]);
    }
    pen.lines(runs, { stroke: fill, width: 1.5, opacity: strength * opacity });
  }
  if (!target.ended) pen.ellipse(target.spot, target.ellipse, { fill, fillOpacity: 0.13, stroke: fill, opacity: 0.75 * opacity });
}

function drawMarker(pen, target) {
  const { fill, opacity } = look(pen, target);
  if (target.ended) pen.crosses([target.spot], [4, 4], { stroke: fill, width: 2.2, opacity });
  else pen.dots([target.spot], 4.5, { fill, stroke: pen.colour.card, width: 1.3, opacity });
  if (target.phase === "new") drawBirth(pen, target.spot, fill);
}

function drawBirth(pen, spot, stroke) {
  pen.dots([spot], 11, { stroke, width: 2, dash: [0.1, 4.8] });
}
