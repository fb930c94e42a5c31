// From the plane of an estimate's `state` to the plan view's coordinates.

const RADIANS = Math.PI / 180;
const EQUATOR_M = 6378137;
const ECCENTRICITY_SQUARED = 0.00669437999014;

/** Metres in a degree of longitude and of latitude, on WGS-84. */
export function metresPerDegree(lat) {
  const factor = 1 - ECCENTRICITY_SQUARED * Math.sin(lat * RADIANS) ** 2;
  const normal = (EQUATOR_M / Math.sqrt(factor)) * RADIANS;
  return [normal * Math.cos(lat * RADIANS), (normal * (1 - ECCENTRICITY_SQUARED)) / factor];
}

/** [x, y] unchanged on a plane; else [lon, lat], within 180 degrees of `nearLon` so that nothing jumps. */
export function place(x, y, origin, nearLon) {
  if (!origin) return [x, y];
  // The sphere's azimuthal equidistant inverse, after scaling each axis by the ellipsoid's local radius.
  const [perLon, perLat] = metresPerDegree(origin.lat);
  const [sine, cosine] = [Math.sin(origin.lat * RADIANS), Math.cos(origin.lat * RADIANS)];
  const [east, north] = [(x / perLon) * cosine * RADIANS, (y / perLat) * RADIANS];
  const arc = Math.hypot(east, north);
  const shrink = arc ? Math.sin(arc) / arc : 1;
  const lat = Math.asin(Math.cos(arc) * sine + north * shrink * cosine) / RADIANS;
  const lon = origin.lon + Math.atan2(east * shrink, cosine * Math.cos(arc) - north * shrink * sine) / RADIANS;
  return [lon - 360 * Math.round((lon - nearLon) / 360), lat];
}
