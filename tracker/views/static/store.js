// What the page remembers of one track. Every list here is bounded.

const REFINED_TIMES = 12;
const REFINEMENTS = 200;

export const halfWidth = ([low, high]) => (high - low) / 2;
export const isStill = ({ bands }) => bands.speed[1] === 0;

/** The 95% Monte Carlo error of the position, and the posterior's 95% half-width, in metres. */
export const monteCarloError = ({ mc_interval: { x, y } }) => Math.hypot(halfWidth(x), halfWidth(y));
export const spread = ({ bands: { x, y } }) => Math.hypot(halfWidth(x), halfWidth(y));

export class Store {
  estimates = [];
  refinements = [];
  clouds = [];

  constructor(limit) {
    this.limit = limit;
  }

  get newest() {
    return this.estimates.at(-1);
  }

  /** A later estimate for the same time replaces the earlier one. */
  add(estimate) {
    const { estimates } = this;
    const index = estimates.findLastIndex((other) => other.time < estimate.time) + 1;
    // A provisional estimate is always the newest: anything after it ran on a clock since abandoned.
    if (!estimate.final) estimates.length = index;
    estimates.splice(index, estimates[index]?.time === estimate.time ? 1 : 0, estimate);
    if (estimates.length > this.limit) estimates.shift();
    if (estimate === this.newest) this.#refine(estimate);
  }

  addTruth({ time, state: [x, y, vx, vy] }) {
    const estimate = this.estimates.findLast((other) => other.time === time);
    if (estimate) estimate.truth = { x, y, vx, vy };
  }

  /** The one before is kept too, since a cloud can arrive ahead of its estimate. */
  addCloud(cloud) {
    this.clouds = [cloud, ...this.clouds.slice(0, 1)];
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
