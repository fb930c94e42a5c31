// Joins the stream, the stores and the controls, and decides when to draw.

import { drawLevels, drawRefinement } from "./anytime.js";
import { dark, isZoomed, resetZoom } from "./chart.js";
import { drawCloseUp } from "./close.js";
import { Connection } from "./connection.js";
import { showAbsence, showFigures, write } from "./figures.js";
import { showFlags } from "./flags.js";
import { showHealth } from "./health.js";
import { showLearned } from "./learned.js";
import { TargetMap } from "./map.js";
import { Moment } from "./moment.js";
import { Painter } from "./painter.js";
import { byName } from "./scene.js";
import { Scrubber } from "./scrubber.js";
import { freshCloud } from "./selected.js";
import { offerPosition } from "./share.js";
import { standingsOf } from "./standing.js";
import { describeState } from "./state.js";
import { Store } from "./store.js";
import { showTargets } from "./targets.js";
import { drawTimeline, markTime, timeAt } from "./timeline.js";

const DOUBLE_CLICK_MS = 300;
const byId = (id) => document.getElementById(id);

let chosen = new URLSearchParams(location.search).get("track");
let track = chosen;
let names = [];
let lost = null; // While the daemon is out of reach: its `refusal`, if it gave one.
let pressedAt = null; // Where a press on a chart began. Drawing again would cancel its drag.
let [clickedAt, clickTimer] = [-Infinity, null];
const live = new Moment({});
let paused = null; // A frozen copy of `live`.
let past = null; // The daemon's answer for an earlier time.

/** The end of the slider. The time panels show its whole history even while the rest of the page is in the past. */
const latest = () => paused ?? live;
/** The one moment that the page describes. */
const shown = () => past ?? latest();
const shownStore = () => past?.store.after(latest().store) ?? latest().store;
const shownTargets = () => shown().targets(latest(), scrubber.speed);

// The daemon sends every 100 ms. Plotly's charts cost far more than the canvases.
const painters = {
  map: new Painter({ gapMs: 100 }, () => {
    const [store, whole, targets] = [shownStore(), latest().store.estimates, shownTargets()];
    document.querySelector("main").hidden = byId("scrubber").hidden = !whole.length && !latest().scene.targets.size;
    document.body.classList.toggle("has-many", latest().scene.targets.size > 1);
    showFlags(store, store.newest && freshCloud(store));
    map.draw({ store, whole, targets, track, unitM: store.settings.unit_m, standings: standingsOf(store.newest, shown().status) });
    markTime(past?.time);
  }),
  detail: new Painter({ gapMs: 100 }, () => {
    scrubber.show(shown().time, latest().span);
    showAbsence(shown(), latest().scene.targets.get(track));
    withEstimate((store) => {
      showFigures(store);
      offerPosition(store.newest);
      drawCloseUp(store);
    });
  }),
  lists: new Painter({ gapMs: 500 }, () => {
    showTargets(shownTargets(), track, choose);
    showHealth(shownStore(), shown());
    withEstimate((store) => showLearned(store.newest));
  }),
  anytime: new Painter({ gapMs: 200, within: "levels" }, () => withEstimate((store) => Promise.all([drawLevels(store), drawRefinement(store)]))),
  timeline: new Painter({ gapMs: 1000, within: "timeline" }, async () => {
    if (pressedAt) return painters.timeline.ask();
    const [drawn, { store }] = [track, latest()];
    if (!store.newest || !store.outline.widest || document.querySelector("main").hidden) return undefined;
    await drawTimeline(store);
    byId("timeline-card").classList.toggle("outdated", drawn !== track);
    return markTime(past?.time);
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
  previous: () => latest().store.estimates.findLast(({ time }) => time < latest().time)?.time ?? latest().span[0],
  show(events) {
    past = events && new Moment(live.store.settings);
    for (const event of events ?? []) past.take(...event);
    for (const part of ["map", "detail", "lists"]) painters[part].ask({ soon: true });
    painters.anytime.ask();
    showState();
  },
});

const connection = new Connection(
  (name, data) => {
    live.take(name, data);
    if (name === "start") {
      lost = null;
      map.setLayers(data.layers);
      scrubber.setSpeed(data.speed);
      scrubber.refresh();
      redraw();
    } else if (name === "tracks") {
      names = data.sort(byName);
      listTracks();
    } else if (name === "message" && data.time <= past?.time) scrubber.refresh();
    if (name === "tracks" || name === "status") {
      chooseForUser();
      showState();
    }
    // A status ages the targets and the sensors even when nothing else arrives.
    const parts = ["scene", "targets", "tracks", "status"].includes(name) ? ["map", "detail", "lists"] : Object.keys(painters);
    for (const part of paused ? [] : parts) if (!past || part === "timeline" || name === "outline" || name === "status") painters[part].ask();
  },
  (refusal) => {
    lost = { refusal };
    live.freeze();
    painters.lists.ask({ soon: true });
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
  for (const moment of past ? [live, past] : [live]) moment.store = new Store(live.store.settings);
  live.status &&= { ...live.status, truth_fault: null, health: { ...live.status.health, sensors: [] } };
  pause(false);
  resetZoom();
  listTracks();
  connection.open(track);
}

function pause(isPaused) {
  paused = isPaused ? live.copy().freeze() : null;
  if (isPaused) scrubber.stop();
  byId("pause").setAttribute("aria-pressed", isPaused);
  write("pause", isPaused ? "Resume" : "Pause");
  redraw();
  showState();
}

function showState() {
  const { newest, settings } = live.store;
  const [state, notice] = describeState({ live, lost, paused, past, track });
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
