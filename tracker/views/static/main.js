// Joins the stream, the stores and the controls, and decides when to draw.

import { drawLevels, drawRefinement } from "./anytime.js";
import { dark, isZoomed, resetZoom } from "./chart.js";
import { drawCloseUp } from "./close.js";
import { Connection } from "./connection.js";
import { showFigures, write } from "./figures.js";
import { showFlags } from "./flags.js";
import { showHealth } from "./health.js";
import { showLearned } from "./learned.js";
import { TargetMap } from "./map.js";
import { Painter } from "./painter.js";
import { byName, Scene } from "./scene.js";
import { Scrubber } from "./scrubber.js";
import { freshCloud } from "./selected.js";
import { offerPosition } from "./share.js";
import { describeState } from "./state.js";
import { Store } from "./store.js";
import { showTargets } from "./targets.js";
import { drawTimeline, markTime, timeAt } from "./timeline.js";

const DOUBLE_CLICK_MS = 300;
const byId = (id) => document.getElementById(id);

let chosen = new URLSearchParams(location.search).get("track");
let track = chosen;
let names = [];
let settings = {};
let status = null;
let lost = false;
let pressedAt = null; // Where a press on a chart began. Drawing again would cancel its drag.
let [clickedAt, clickTimer] = [-Infinity, null];
const live = { store: new Store(settings), scene: new Scene() };
let paused = null; // A copy of `live`, and when it was made.
let past = null; // The daemon's answer for an earlier time.

/** The track's whole history, which the time panels show even while the rest of the page is in the past. */
const whole = () => (paused ?? live).store;
const shownStore = () => past?.store.after(whole(), past.sensors) ?? whole();

function shownTargets() {
  const { scene, now = performance.now() / 1000 } = past ?? paused ?? live;
  const latest = () => Math.max(...[...scene.targets.values()].map(({ time }) => time));
  const time = past ? scrubber.place.time : settings.is_replay ? latest() : null;
  return scene.phases({ time, now, speed: scrubber.speed, span: status?.span ?? [0, 0], staleS: status?.stale_s });
}

// The daemon sends every 100 ms. Plotly's charts cost far more than the canvases.
const painters = {
  map: new Painter({ gapMs: 100 }, () => {
    const [store, targets] = [shownStore(), shownTargets()];
    document.querySelector("main").hidden = !whole().newest && !live.scene.targets.size;
    document.body.classList.toggle("has-many", live.scene.targets.size > 1);
    document.body.classList.toggle("no-estimate", !store.newest);
    showFlags(store, store.newest && freshCloud(store));
    map.draw({ store, whole: whole().estimates, targets, track, unitM: settings.unit_m });
    markTime(past && scrubber.place.time);
  }),
  detail: new Painter({ gapMs: 100 }, () => withEstimate((store) => {
    showFigures(store, settings.engine);
    offerPosition(store.newest);
    drawCloseUp(store);
  })),
  lists: new Painter({ gapMs: 500 }, () => {
    showTargets(shownTargets(), track, choose);
    withEstimate((store) => showLearned(store.newest));
  }),
  anytime: new Painter({ gapMs: 200, within: "levels" }, () => withEstimate((store) => Promise.all([drawLevels(store), drawRefinement(store)]))),
  timeline: new Painter({ gapMs: 1000, within: "timeline" }, async () => {
    if (pressedAt) return painters.timeline.ask();
    const drawn = track;
    if (!whole().newest || !whole().outline.widest || document.querySelector("main").hidden) return undefined;
    await drawTimeline(whole());
    byId("timeline-card").classList.toggle("outdated", drawn !== track);
    return markTime(past && scrubber.place.time);
  }),
};
const withEstimate = (draw) => shownStore().newest && !document.querySelector("main").hidden && draw(shownStore());
const redraw = () => Object.values(painters).forEach((painter) => painter.ask({ soon: true }));

export const map = new TargetMap({
  onSelect: choose,
  onChange() {
    painters.map.ask({ soon: true });
    byId("reset").hidden = !isZoomed() && map.fits !== null;
  },
});

const scrubber = new Scrubber({
  track: () => track,
  previous: () => whole().estimates.at(-2)?.time ?? status.span[0],
  show(events) {
    past = events && { store: new Store(settings), scene: new Scene(settings.trail), sensors: [] };
    const handlers = { ...storing(() => past), place() {}, sensors: (sensors) => (past.sensors = sensors) };
    for (const [name, data] of events ?? []) handlers[name](data);
    for (const part of ["map", "detail", "lists", "anytime"]) painters[part].ask({ soon: part === "map" || part === "detail" });
    showState();
  },
});

/** The handlers of the events that the live stream and the past have in common. */
function storing(held) {
  return {
    message: (estimate) => held().store.add(estimate),
    truth: (truth) => held().store.addTruth(truth),
    shape: (shape) => held().store.addShape(shape),
    outline: (outline) => held().store.addOutline(outline),
    cloud: (cloud) => held().store.addCloud(cloud),
    scene: (targets) => (held().scene = new Scene(settings.trail).update(targets)),
    targets: (targets) => held().scene.update(targets),
  };
}

const drawing = Object.entries(storing(() => live)).map(([name, handle]) => [name, (data) => {
  handle(data);
  const parts = name === "scene" || name === "targets" ? ["map", "lists"] : Object.keys(painters);
  for (const part of paused ? [] : parts) if (!past || part === "timeline" || name === "outline") painters[part].ask();
}]);

const connection = new Connection(
  {
    ...Object.fromEntries(drawing),
    start(given) {
      settings = given;
      live.store = new Store(settings);
      lost = false;
      map.setLayers(settings.layers);
      scrubber.setSpeed(settings.speed);
      redraw();
    },
    tracks(given) {
      names = given.sort(byName);
      live.scene.keepOnly(names);
      chooseForUser();
      listTracks();
    },
    status(given) {
      status = given;
      scrubber.setSpan(status.span);
      if (!paused) showHealth(live.store, status);
      for (const part of ["map", "lists"]) painters[part].ask(); // Targets age even when nothing arrives.
      showState();
      chooseForUser();
    },
  },
  () => {
    lost = true;
    showState();
  },
);

/** Until the user chooses, the page follows the first target that has not ended. */
function chooseForUser() {
  if (chosen !== null || paused || past) return;
  const goesOn = (name) => !live.scene.targets.get(name)?.ended;
  if (names.includes(track) && goesOn(track)) return;
  const name = names.find(goesOn) ?? (names.includes(track) ? track : names[0]);
  if (name !== undefined && name !== track) follow(name);
}

function listTracks() {
  const listed = track === null || names.includes(track) ? names : [track, ...names];
  const menu = byId("track");
  if (listed.length !== menu.length || listed.some((name, index) => name !== menu[index].value)) {
    menu.replaceChildren(...listed.map((name) => new Option(name, name)));
  }
  menu.value = track;
  menu.disabled = !listed.length;
}

function choose(name) {
  chosen = name;
  history.replaceState(null, "", `?${new URLSearchParams({ track: name })}`);
  if (name !== track) follow(name);
}

function follow(name) {
  track = name;
  byId("timeline-card").classList.add("outdated");
  live.store = new Store(settings);
  if (past) Object.assign(past, { store: new Store(settings), sensors: [] });
  pause(false);
  resetZoom();
  listTracks();
  connection.open(track);
  scrubber.refresh();
}

function pause(isPaused) {
  paused = isPaused ? { store: live.store.copy(), scene: live.scene.copy(), now: performance.now() / 1000 } : null;
  byId("pause").setAttribute("aria-pressed", isPaused);
  write("pause", isPaused ? "Resume" : "Pause");
  redraw();
  showState();
}

function showState() {
  const { newest } = live.store;
  const isKnown = live.scene.targets.has(track);
  const [state, notice] = describeState({ lost, status, paused, past, settings, newest, track, isKnown });
  document.body.dataset.state = state;
  write("state", state === "live" && settings.is_replay ? "Replaying" : state[0].toUpperCase() + state.slice(1));
  write("notice", notice);
  byId("notice").hidden = !notice;
  byId("pause").hidden = Boolean(settings.ended) && !paused;
  if (newest && !lost) byId("download").href = `history.csv?${new URLSearchParams({ track })}`;
  else byId("download").removeAttribute("href");
}

byId("track").addEventListener("change", ({ target }) => choose(target.value));
byId("pause").addEventListener("click", () => pause(!paused));
byId("reset").addEventListener("click", () => {
  map.fit("all");
  resetZoom();
});
document.addEventListener("zoom", () => {
  byId("reset").hidden = !isZoomed() && map.fits !== null;
  redraw();
});
addEventListener("pointerdown", ({ target, button, clientX, clientY }) => {
  clearTimeout(clickTimer);
  pressedAt = button === 0 && target.closest("#timeline") ? [clientX, clientY] : null;
}, true);
addEventListener("pointerup", ({ clientX, clientY }) => {
  const isClick = pressedAt && Math.hypot(clientX - pressedAt[0], clientY - pressedAt[1]) < 4;
  const [time, isSecond] = [timeAt(clientX), performance.now() - clickedAt < DOUBLE_CLICK_MS];
  clickedAt = isClick ? performance.now() : -Infinity;
  // A double click resets the zoom, and is no wish to go back.
  if (isClick && !isSecond && time !== null) clickTimer = setTimeout(() => scrubber.go(time), DOUBLE_CLICK_MS);
}, true);
for (const name of ["pointerup", "pointercancel", "blur"]) addEventListener(name, () => (pressedAt = null), true);
// The map's size also changes when the page's other parts come and go.
new ResizeObserver(redraw).observe(byId("map"));
addEventListener("resize", redraw);
dark.addEventListener("change", redraw);

connection.open(track);
