// Draws spots on a canvas. A name is only ever painted here, so it cannot become markup.

import { colours } from "./chart.js";

const BEYOND_PX = 20; // Lines are cut this far outside the canvas.
const LABEL_PX = 14;

/** One frame: clears the canvas, and sizes it and its `view` to the page. */
export class Pen {
  #taken = [];

  constructor(canvas, view) {
    const [width, height] = (view.size = [Math.max(canvas.clientWidth, 1), Math.max(canvas.clientHeight, 1)]);
    const [across, down] = view.size.map((side) => Math.round(side * devicePixelRatio));
    if (canvas.width !== across || canvas.height !== down) Object.assign(canvas, { width: across, height: down });
    this.view = view;
    this.colour = colours();
    this.family = getComputedStyle(canvas).fontFamily;
    this.context = canvas.getContext("2d");
    this.context.setTransform(across / width, 0, 0, down / height, 0, 0);
    this.context.clearRect(0, 0, width, height);
    Object.assign(this.context, { lineJoin: "round", lineCap: "round", textBaseline: "middle" });
  }

  shows([x, y], margin = 0) {
    return x >= -margin && y >= -margin && x <= this.view.size[0] + margin && y <= this.view.size[1] + margin;
  }

  /** `trace` adds to a new path, which is then filled, stroked or both. */
  paint({ fill, fillOpacity = 1, stroke, width = 1, dash = [], opacity = 1, rule = "nonzero" }, trace) {
    const { context } = this;
    context.beginPath();
    trace(context);
    if (fill) {
      Object.assign(context, { fillStyle: fill, globalAlpha: opacity * fillOpacity });
      context.fill(rule);
    }
    if (stroke) {
      Object.assign(context, { strokeStyle: stroke, lineWidth: width, globalAlpha: opacity });
      context.setLineDash(dash);
      context.stroke();
      context.setLineDash([]);
    }
    context.globalAlpha = 1;
  }

  /** Only the parts in view are traced: a dashed line a million pixels long would stall the page. */
  lines(runs, style) {
    this.paint(style, (path) => {
      for (const run of runs) {
        const pixels = run.map((spot) => this.view.pixel(spot));
        let last = null;
        for (let index = 1; index < pixels.length; index += 1) {
          const [from, to] = this.#clipped(pixels[index - 1], pixels[index]) ?? [];
          if (from && from !== last) path.moveTo(...from);
          if (from) path.lineTo(...to);
          last = to;
        }
      }
    });
  }

  /** A ring inside another is a hole. */
  area(rings, style) {
    this.paint({ rule: "evenodd", ...style }, (path) => {
      for (const ring of rings) {
        ring.forEach((spot, index) => path[index ? "lineTo" : "moveTo"](...this.view.pixel(spot)));
        path.closePath();
      }
    });
  }

  ellipse(spot, [majorM, minorM, angleDeg], style) {
    const [pixel, metres] = [this.view.pixel(spot), this.view.scale * this.view.metres(spot)];
    if (!this.shows(pixel, majorM / metres)) return;
    const turn = ((angleDeg - 90) * Math.PI) / 180;
    this.paint(style, (path) => path.ellipse(...pixel, majorM / metres, minorM / metres, turn, 0, 2 * Math.PI));
  }

  dots(spots, radius, style) {
    this.#marks(spots, style, (path, x, y) => {
      path.moveTo(x + radius, y);
      path.arc(x, y, radius, 0, 2 * Math.PI);
    });
  }

  triangles(spots, radius, style) {
    this.#marks(spots, style, (path, x, y) => {
      path.moveTo(x, y - radius);
      path.lineTo(x + radius, y + 0.7 * radius);
      path.lineTo(x - radius, y + 0.7 * radius);
      path.closePath();
    });
  }

  /** Each arm runs `along` and `across`: [7, 0] is a plus sign, and [4, 4] a saltire. */
  crosses(spots, [along, across], style) {
    this.#marks(spots, style, (path, x, y) => {
      for (const [east, south] of [[along, across], [-across, along]]) {
        path.moveTo(x - east, y - south);
        path.lineTo(x + east, y + south);
      }
    });
  }

  /** With a halo, so that it can be read over anything. */
  text(words, [x, y], { fill = this.colour.muted, font = "11px", align = "left", opacity = 1 } = {}) {
    const { context } = this;
    Object.assign(context, { font: `${font} ${this.family}`, textAlign: align, fillStyle: fill });
    Object.assign(context, { strokeStyle: this.colour.card, lineWidth: 3, globalAlpha: 0.85 * opacity });
    context.strokeText(words, x, y);
    context.globalAlpha = opacity;
    context.fillText(words, x, y);
    context.globalAlpha = 1;
  }

  /** Keeps labels out of a box of [left, top, right, bottom]. */
  reserve(box) {
    this.#taken.push(box);
  }

  /** Writes beside a spot, wherever there is room. Returns the box, or nothing if there was none. */
  label(words, spot, { font = "12px", always = false, ...style } = {}) {
    const [x, y] = this.view.pixel(spot);
    if (!this.shows([x, y])) return undefined;
    this.context.font = `${font} ${this.family}`;
    const { width } = this.context.measureText(words);
    const [right, left, middle] = [x + 9, x - 9 - width, x - width / 2];
    const boxes = [[right, -17], [left, -17], [right, 3], [left, 3], [middle, -23], [middle, 9]]
      .map(([start, rise]) => [start, y + rise, start + width, y + rise + LABEL_PX])
      .filter((box) => this.shows(box) && this.shows(box.slice(2)));
    const isFree = ([l, t, r, b]) => this.#taken.every((other) => r < other[0] || l > other[2] || b < other[1] || t > other[3]);
    const box = boxes.find(isFree) ?? (always ? boxes[0] : undefined);
    if (!box) return undefined;
    this.reserve(box);
    this.text(words, [box[0], box[1] + LABEL_PX / 2], { font, ...style });
    return box;
  }

  #marks(spots, style, trace) {
    const pixels = spots.map((spot) => this.view.pixel(spot)).filter((pixel) => this.shows(pixel, BEYOND_PX));
    if (pixels.length) this.paint(style, (path) => pixels.forEach((pixel) => trace(path, ...pixel)));
  }

  #clipped(from, to) {
    let [enter, leave] = [0, 1];
    for (const index of [0, 1]) {
      const [low, high, step] = [-BEYOND_PX - from[index], this.view.size[index] + BEYOND_PX - from[index], to[index] - from[index]];
      if (step === 0 && (low > 0 || high < 0)) return null;
      if (step !== 0) {
        enter = Math.max(enter, Math.min(low / step, high / step));
        leave = Math.min(leave, Math.max(low / step, high / step));
      }
    }
    const at = (share) => from.map((start, index) => start + share * (to[index] - start));
    return enter <= leave ? [enter > 0 ? at(enter) : from, leave < 1 ? at(leave) : to] : null;
  }
}
