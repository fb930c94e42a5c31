// Which part of the world a canvas shows.
//
// A spot is [x, y] on a plane, or [longitude, latitude] on the globe. The globe is drawn in Web Mercator, as
// tiles are, so its world coordinates are degrees of longitude across and Mercator's own "degrees" up.

const RADIANS = Math.PI / 180;
const METRES_PER_DEGREE = 111_319.5; // Along the equator.
const LAST_LATITUDE = 89.99; // Mercator never reaches a pole.
const CLOSEST_M = 1e-4; // For each pixel.

const up = (lat) => Math.asinh(Math.tan(Math.max(-LAST_LATITUDE, Math.min(LAST_LATITUDE, lat)) * RADIANS)) / RADIANS;
const latitude = (height) => Math.atan(Math.sinh(height * RADIANS)) / RADIANS;

/** Equal scale on both axes, with north up. */
export class View {
  globe = false;
  unitM = 1; // Metres in one unit of the plane.
  size = [1, 1];
  centre = [0, 0];
  scale = null; // World units for each pixel, once anything has been fitted.

  /** Forgets the view if the frame changes. */
  setFrame(globe, unitM) {
    if (globe !== this.globe) this.scale = null;
    Object.assign(this, { globe, unitM });
  }

  /** A longitude is taken within half a turn of `near`, so that nothing jumps at the antimeridian. */
  world([x, y], near = this.centre[0]) {
    return this.globe ? [x - 360 * Math.round((x - near) / 360), up(y)] : [x, y];
  }

  pixel(spot) {
    return this.pixelOfWorld(this.world(spot));
  }

  pixelOfWorld([x, y]) {
    return [this.size[0] / 2 + (x - this.centre[0]) / this.scale, this.size[1] / 2 - (y - this.centre[1]) / this.scale];
  }

  worldAt([across, down]) {
    return [this.centre[0] + (across - this.size[0] / 2) * this.scale, this.centre[1] - (down - this.size[1] / 2) * this.scale];
  }

  spotAt(pixel) {
    const [x, y] = this.worldAt(pixel);
    return [x, this.globe ? latitude(y) : y];
  }

  /** Metres in one world unit, near a spot. */
  metres([, y]) {
    return this.globe ? METRES_PER_DEGREE * Math.cos(Math.min(Math.abs(y), LAST_LATITUDE) * RADIANS) : this.unitM;
  }

  get metresPerPixel() {
    return this.scale * this.metres(this.spotAt([0, this.size[1] / 2]));
  }

  pan([across, down]) {
    const y = this.centre[1] + down * this.scale;
    this.centre = [this.centre[0] - across * this.scale, this.globe ? Math.max(-up(90), Math.min(up(90), y)) : y];
  }

  /** Magnifies by `factor`, and holds the world still under `pixel`. */
  zoom(factor, pixel = this.size.map((side) => side / 2)) {
    const held = this.worldAt(pixel);
    this.scale = this.#bounded(this.scale / factor);
    const moved = this.worldAt(pixel);
    this.centre = this.centre.map((middle, index) => middle + held[index] - moved[index]);
  }

  /** Shows `spots` with `room` to spare, and holds still for as long as they fit, so that nothing jitters. */
  fit(spots, room, mayCloseIn = true) {
    if (!spots.length) return;
    const near = this.scale === null ? spots[0][0] : this.world(spots[0])[0];
    const [low, high] = [[Infinity, Infinity], [-Infinity, -Infinity]];
    for (const spot of spots) {
      this.world(spot, near).forEach((value, index) => {
        if (value < low[index]) low[index] = value;
        if (value > high[index]) high[index] = value;
      });
    }
    const needed = Math.max(...this.size.map((side, index) => (high[index] - low[index]) / side));
    const wanted = this.#bounded(room * needed);
    const reach = this.size.map((side) => 0.46 * side * this.scale);
    const fits = this.centre.every((middle, index) => middle - reach[index] <= low[index] && high[index] <= middle + reach[index]);
    if (this.scale !== null && fits && (!mayCloseIn || this.scale < 1.6 * wanted)) return;
    this.centre = low.map((edge, index) => (edge + high[index]) / 2);
    this.scale = wanted;
  }

  #bounded(scale) {
    const [closest, farthest] = this.globe ? [CLOSEST_M / METRES_PER_DEGREE, 360 / this.size[0]] : [CLOSEST_M, 1e8];
    return Math.max(closest, Math.min(farthest, scale));
  }
}
