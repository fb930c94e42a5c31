// What the page remembers of one track. Every list here is bounded.

const REFINED_TIMES = 12; // More curves than this merge into a smear.
const REFINEMENTS = 200; // Points on one curve: about one for each pixel of its chart.
const SHAPES = 64; // Room for the times that are drawn, and for a window of revised ones.

export const halfWidth = ([low, high]) => (high - low) / 2;
export const isStill = ({ bands }) => bands.speed[1] === 0;

/** The 95% Monte Carlo error of the position, and the posterior's 95% half-width, in metres. */
export const monteCarloError = ({ mc_interval: { x, y }, groundM }) => groundM * Math.hypot(halfWidth(x), halfWidth(y));
export const spread = ({ bands: { x, y }, groundM }) => groundM * Math.hypot(halfWidth(x), halfWidth(y));

/** Metres on the ground in one unit of a grid: the 95% ellipse is in the one, and `cov` in the other. */
function groundMetres({ ellipse, cov: [[xx, xy], [, yy]] }) {
  const determinant = xx * yy - xy ** 2;
  return determinant > 0 && Math.sqrt((ellipse.major_m * ellipse.minor_m) / (-2 * Math.log(0.05) * Math.sqrt(determinant)));
}

/** `items` in runs, with a new one at each of the times in `starts`. The daemon decides those. */
export function split(items, starts) {
  const runs = [];
  let next = 0;
  for (const item of items) {
    const before = next;
    while (starts[next] <= item.time) next += 1;
    if (!runs.length || next > before) runs.push([]);
    runs.at(-1).push(item);
  }
  return runs;
}

/** The runs of `items` that have one and the same true target, by the name in their `truth`. */
export function truthRuns(items) {
  const starts = items.filter(({ truth }, index) => truth?.name !== items[index - 1]?.truth?.name).map(({ time }) => time);
  return split(items, starts).filter(([{ truth }]) => truth);
}

/** One track's estimates, with the shapes, rows and outline that the daemon works out from them. */
export class Store {
  estimates = [];
  refinements = [];
  clouds = [];
  shapes = new Map();
  outline = { starts: [[]], legs: [], sensors: [] };

  /** `settings` are those of the stream's `start` event. */
  constructor(settings) {
    this.settings = settings;
  }

  copy() {
    return Object.assign(new Store(), structuredClone({ ...this }));
  }

  /** This store, which holds a few past times, preceded by the earlier estimates of `whole`. */
  after(whole) {
    const earlier = whole.estimates.filter(({ time }) => time < this.estimates[0]?.time);
    const outline = { ...whole.outline, sensors: this.outline.sensors };
    return Object.assign(new Store(), this, { estimates: [...earlier, ...this.estimates], outline });
  }

  take(name, data) {
    if (name === "message") this.#add(data);
    else if (name === "truth") this.#addTruth(data);
    else if (name === "shape") this.#addShape(data);
    else if (name === "outline") this.#addOutline(data);
    else if (name === "sensors") this.outline.sensors = data;
    // The one before is kept too, since a cloud can arrive ahead of its estimate.
    else if (name === "cloud") this.clouds = [data, ...this.clouds.slice(0, 1)];
  }

  get newest() {
    return this.estimates.at(-1);
  }

  /** A later estimate for the same time replaces the earlier one. */
  #add(estimate) {
    const { estimates, settings } = this;
    estimate.globe = estimate.lat !== undefined && (settings.has_grid || estimate.origin !== undefined);
    estimate.spot = estimate.globe ? [estimate.lon, estimate.lat] : [estimate.state.x, estimate.state.y];
    estimate.unitM = settings.unit_m;
    estimate.groundM = (settings.has_grid && groundMetres(estimate)) || settings.unit_m;
    const index = estimates.findLastIndex((other) => other.time < estimate.time) + 1;
    const [replaced] = estimates.splice(index, estimates[index]?.time === estimate.time ? 1 : 0, estimate);
    estimate.rows = replaced?.rows;
    // As in the daemon's history, any estimate but a revision is the newest.
    if (!estimate.flags.includes("revised")) estimates.length = index + 1;
    if (estimates.length > settings.history) estimates.shift();
    if (estimate === this.newest) this.#refine(estimate);
  }

  #addTruth({ time, name, state: [x, y, ...rest], spot }) {
    const [z, vx, vy] = rest.length === 1 ? rest : [undefined, ...rest];
    const estimate = this.estimates.findLast((other) => other.time === time);
    if (estimate) estimate.truth = { name, x, y, z, vx, vy, spot };
  }

  #addShape(shape) {
    this.shapes.delete(shape.time);
    this.shapes.set(shape.time, shape);
    if (this.shapes.size > SHAPES) this.shapes.delete(this.shapes.keys().next().value);
  }

  /** What the daemon no longer holds goes too, since the outline would not say where its lines break. */
  #addOutline({ rows, first, ...outline }) {
    this.estimates.splice(0, this.estimates.findIndex(({ time }) => time >= first));
    const changed = new Map(rows.map((panels) => [panels[0][0], panels]));
    for (const estimate of this.estimates) estimate.rows = changed.get(estimate.time) ?? estimate.rows;
    this.outline = outline;
  }

  #refine(estimate) {
    let steps = this.refinements.at(-1);
    const last = steps?.at(-1);
    if (last?.time !== estimate.time || last.particles > estimate.particles) this.refinements.push((steps = []));
    steps.push({ time: estimate.time, particles: estimate.particles, error: monteCarloError(estimate) });
    if (steps.length > REFINEMENTS) steps.splice(REFINEMENTS / 2, 1);
    if (this.refinements.length > REFINED_TIMES) this.refinements.shift();
  }
}
