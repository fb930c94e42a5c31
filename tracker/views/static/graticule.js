// The plain view: grid lines, their coordinates, and a scale bar.

import { fixed, length, unitName } from "./format.js";

const SPACING_PX = 60;
const LETTER_PX = 7.5;
const FOOT_PX = 20; // The strip that holds the eastings.

/** The least of 1, 2, 5, 10 and so on that is at least `size`. */
function roundUp(size) {
  const power = 10 ** Math.floor(Math.log10(size));
  return power * [1, 2, 5, 10].find((factor) => factor * power >= size);
}

const decimalsOf = (step) => Math.max(0, -Math.floor(Math.log10(step) + 1e-9));

/** For each axis, the grid lines as [pixel, text]. */
function ticks(view) {
  const [low, high] = [view.spotAt([0, view.size[1]]), view.spotAt([view.size[0], 0])];
  return [0, 1].map((axis) => {
    const perPixel = (high[axis] - low[axis]) / view.size[axis];
    if (!(perPixel > 0)) return []; // Far enough out, both edges round to the same number.
    // Longitudes and eastings stand side by side. A plane's squares stay square.
    const longest = Math.max(...[low[0], high[0]].map((edge) => coordinate(view, edge, 0, decimalsOf(SPACING_PX * perPixel)).length));
    const step = roundUp(perPixel * Math.max(SPACING_PX, LETTER_PX * longest));
    const decimals = decimalsOf(step);
    const first = Math.ceil(low[axis] / step);
    return Array.from({ length: Math.floor(high[axis] / step) - first + 1 }, (_, index) => {
      const value = (first + index) * step;
      return [view.pixel([value, value])[axis], coordinate(view, value, axis, decimals)];
    });
  });
}

function coordinate({ globe, unitM }, value, axis, decimals) {
  if (!globe) return `${fixed(value, decimals)} ${unitName(unitM)}`;
  const degrees = axis ? value : value - 360 * Math.round(value / 360);
  const side = Math.abs(degrees) % 180 < 1e-10 ? "" : ` ${["EW", "NS"][axis][degrees < 0 ? 1 : 0]}`;
  return `${fixed(Math.abs(degrees), decimals)}°${side}`;
}

export function drawGrid(pen) {
  const [[width, height], [across, up]] = [pen.view.size, ticks(pen.view)];
  pen.paint({ fill: pen.colour.rule }, (path) => {
    for (const [x] of across) path.rect(Math.round(x), 0, 1, height);
    for (const [y] of up) path.rect(0, Math.round(y), width, 1);
  });
}

export function drawCoordinates(pen) {
  const [[width, height], [across, up]] = [pen.view.size, ticks(pen.view)];
  for (const [x, text] of across) if (x > 40 && x < width - 40) pen.text(text, [x, height - 9], { align: "center" });
  for (const [y, text] of up) {
    if (y < 18 || y > height - 2.5 * FOOT_PX) continue;
    pen.text(text, [6, y - 8]);
    pen.reserve([0, y - 15, 6 + pen.context.measureText(text).width, y - 1]);
  }
  pen.reserve([0, height - FOOT_PX, width, height]);
}

export function drawScale(pen, rise = FOOT_PX + 8) {
  const { metresPerPixel, size } = pen.view;
  const metres = roundUp(45 * metresPerPixel);
  const [left, right, y] = [10, 10 + metres / metresPerPixel, size[1] - rise];
  const bar = (path) => [[left, y - 4], [left, y], [right, y], [right, y - 4]].forEach((corner) => path.lineTo(...corner));
  pen.paint({ stroke: pen.colour.card, width: 4, opacity: 0.85 }, bar);
  pen.paint({ stroke: pen.colour.ink, width: 1.2 }, bar);
  pen.text(length(metres), [right + 6, y - 2], { fill: pen.colour.ink });
  pen.reserve([0, y - 10, right + 50, y + 6]);
}
