// Joins the stream, the store and the controls, and decides when to draw.

import { drawLevels, drawRefinement } from "./anytime.js";
import { isZoomed, resetZoom } from "./chart.js";
import { Connection } from "./connection.js";
import { showFigures, write } from "./figures.js";
import { duration } from "./format.js";
import { showHealth } from "./health.js";
import { drawCloseUp, drawPlan, forgetViews } from "./plan.js";
import { Store } from "./store.js";
import { drawTimeline } from "./timeline.js";

const FRAME_MS = 100; // The daemon sends no faster.
const TIMELINE_MS = 1000; // It is the costliest chart, and a second moves it by little.
const byId = (id) => document.getElementById(id);

let chosen = new URLSearchParams(location.search).get("track");
let track = chosen;
let settings = { history: 2, engine: "simcmc" };
let store = new Store(settings.history);
let frozen = null;
let status = null;
let lost = false;
let dragging = false;
const owed = { charts: false, timeline: false, timelineAt: 0 };

const connection = new Connection(
  {
    start(given) {
      settings = given;
      store = new Store(settings.history);
      lost = false;
      redraw();
    },
    message(estimate) {
      store.add(estimate);
      changed();
    },
    truth: (truth) => store.addTruth(truth),
    shape: (shape) => store.addShape(shape),
    outline(outline) {
      store.addOutline(outline);
      changed();
    },
    cloud(cloud) {
      store.addCloud(cloud);
      changed();
    },
    tracks: listTracks,
    status(given) {
      status = given;
      if (!frozen) showHealth(store, status);
      showState();
    },
  },
  () => {
    lost = true;
    showState();
  },
);

function changed() {
  if (!frozen) Object.assign(owed, { charts: true, timeline: true });
}

function redraw() {
  Object.assign(owed, { charts: true, timeline: true, timelineAt: 0 });
}

function listTracks(names) {
  if (chosen === null && names.length && !names.includes(track)) follow(names[0]);
  const listed = track === null || names.includes(track) ? names : [track, ...names];
  byId("track").replaceChildren(...listed.map((name) => new Option(name, name, false, name === track)));
  byId("track").disabled = !listed.length;
}

function follow(name) {
  track = name;
  status = null;
  pause(false);
  forgetViews();
  resetZoom();
  connection.open(track);
}

function pause(paused) {
  frozen = paused ? Object.assign(new Store(), structuredClone({ ...store })) : null;
  byId("pause").setAttribute("aria-pressed", paused);
  write("pause", paused ? "Resume" : "Pause");
  redraw();
  showState();
}

function currentState() {
  if (lost) return ["disconnected", "The tracker does not answer. This page keeps trying, and shows what it last knew."];
  if (!status) return ["connecting", ""];
  const faults = Object.entries(status.health.faults).map(([link, cause]) => ` The ${link} fails: ${cause}.`).join("");
  if (frozen) return ["paused", faults];
  if (!status.health.ready && !faults && !store.newest) return ["waiting", "The tracker is starting. The first run compiles its kernels."];
  if (!store.newest) {
    const urls = Object.keys(status.health.inputs).join(", ");
    return ["waiting", `Waiting for a bearing${track === null ? "" : ` of “${track}”`}${urls && ` on ${urls}`}.${faults}`];
  }
  if (status.age_s > status.stale_s) {
    return ["stale", `No new estimate for ${duration(status.age_s)}. The target may have left the ellipse since.${faults}`];
  }
  return ["live", faults];
}

function showState() {
  const [state, notice] = currentState();
  document.body.dataset.state = state;
  write("state", state[0].toUpperCase() + state.slice(1));
  write("notice", notice);
  byId("notice").hidden = !notice;
  if (store.newest && !lost) byId("download").href = `history.csv?${new URLSearchParams({ track })}`;
  else byId("download").removeAttribute("href");
}

async function paint() {
  const shown = frozen ?? store;
  document.querySelector("main").hidden = !shown.newest;
  if (!shown.newest) return;
  const drawing = [];
  if (owed.charts) {
    owed.charts = false;
    showFigures(shown, settings.engine);
    drawing.push(drawPlan(shown), drawCloseUp(shown), drawLevels(shown), drawRefinement(shown));
  }
  if (owed.timeline && shown.outline.widest && performance.now() >= owed.timelineAt) {
    Object.assign(owed, { timeline: false, timelineAt: performance.now() + TIMELINE_MS });
    drawing.push(drawTimeline(shown));
  }
  await Promise.all(drawing);
}

/** Rests twice as long as it drew, so a slow device stays responsive. A hidden tab draws nothing. */
async function frame() {
  const start = performance.now();
  try {
    // Drawing again would cancel the drag.
    if (!dragging) await paint();
  } finally {
    setTimeout(() => requestAnimationFrame(frame), Math.max(FRAME_MS, 2 * (performance.now() - start)));
  }
}

byId("track").addEventListener("change", ({ target }) => {
  chosen = target.value;
  history.replaceState(null, "", `?${new URLSearchParams({ track: chosen })}`);
  follow(chosen);
});
byId("pause").addEventListener("click", () => pause(!frozen));
byId("reset").addEventListener("click", resetZoom);
document.addEventListener("zoom", () => {
  byId("reset").hidden = !isZoomed();
  redraw();
});
addEventListener("pointerdown", ({ target, button }) => (dragging = button === 0 && target.closest(".chart") !== null), true);
for (const name of ["pointerup", "pointercancel", "blur"]) addEventListener(name, () => (dragging = false), true);
addEventListener("resize", redraw);
matchMedia("(prefers-color-scheme: dark)").addEventListener("change", redraw);

connection.open(track);
frame();
