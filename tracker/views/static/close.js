// The close-up: the selected target's posterior, at a scale of its own.

import { write } from "./figures.js";
import { drawGrid, drawScale } from "./graticule.js";
import { Pen } from "./pen.js";
import { drawEstimate, drawPath, drawPosterior, newestCloud, ringOf } from "./selected.js";
import { View } from "./view.js";

const PATH_TIMES = 12;
const view = new View();

export function drawCloseUp(store) {
  const pen = new Pen(document.getElementById("close"), view);
  const [cloud, estimate] = store.shapes.has(newestCloud(store)[0]?.time) ? newestCloud(store) : [undefined, store.newest];
  const ring = ringOf(store, estimate);
  view.setFrame(estimate.globe, estimate.unitM);
  view.fit([...ring, ...(cloud?.most?.flat() ?? []), ...(estimate.truth ? [estimate.truth.spot] : [])], 1.3);
  drawGrid(pen);
  drawPosterior(pen, ring, cloud);
  pen.dots(cloud?.points ?? [], 1.1, { fill: pen.colour.blue, opacity: 0.65 });
  const end = store.estimates.indexOf(estimate) + 1;
  drawPath(pen, store.estimates.slice(Math.max(0, end - PATH_TIMES), end), store.outline, 2, 0.45);
  drawEstimate(pen, estimate);
  drawScale(pen, 10);
  write("close-note", cloud ? "" : "No particles are held for this time.");
}
