"""A projected coordinate system, such as a UTM zone, in which `input.crs` says that x and y are given.

The track is filtered on that grid as on any plane. On the way in, true bearings are turned to the grid at the
sensor. On the way out, the estimate gains its place on the globe.
"""

import functools
import math
from typing import Any

import numpy as np
from msgspec.structs import replace
from numpy.typing import NDArray

from tracker.config.input import Input, crs_named
from tracker.errors import BearingError, set_option
from tracker.messages import Estimate
from tracker.models.ellipse import ellipse_of

Place = tuple[float, float]

# Surveys do spill into the next UTM zone. Swapped axes land much farther from a grid's stated area.
_MARGIN_DEG = 10.0
_STEP_M = 10.0  # Short enough that the grid is linear over it, and long against PROJ's rounding.


def grid_of(settings: Input) -> "Grid | None":
    return None if settings.crs is None else _grid(settings.crs, settings.north)


class Grid:
    """Converts between a grid and WGS-84. Points on its plane are in metres, whatever the grid's own unit."""

    def __init__(self, name: str | int, north: str) -> None:
        from pyproj import Geod, Transformer

        crs = crs_named(name)
        self._name = f"{name} ({crs.name})"
        self.from_true_north = north == "true"
        self.unit_m: float = crs.axis_info[0].unit_conversion_factor
        self._area = crs.area_of_use
        self._transformer = Transformer.from_crs("EPSG:4326", crs, always_xy=True)
        self._earth = Geod(ellps="WGS84")
        self.place_sensor = functools.lru_cache(maxsize=4096)(self._place_sensor)
        self._sensor_axes = functools.lru_cache(maxsize=4096)(self._axes)

    def direction(self, lat_lon: Place, true_deg: float) -> float:
        """A true bearing taken at this place, as an angle from the grid's +y towards its +x."""
        angle = math.radians(true_deg)
        return math.degrees(math.atan2(*self._sensor_axes(lat_lon) @ (math.sin(angle), math.cos(angle))))

    def publish(self, estimate: Estimate) -> Estimate:
        """Add `lat` and `lon`. The ellipse, speed and course become those on the ground, from true north."""
        state, bands = estimate.state, estimate.bands
        lat, lon = self._lat_lon(state.x, state.y)
        axes = self._axes((lat, lon)) if math.isfinite(lat + lon) else None
        if axes is not None and np.isfinite(axes).all() and np.linalg.det(axes):
            to_ground = np.linalg.inv(axes)
            course = math.radians(estimate.course_deg)
            east, north = (to_ground @ (math.sin(course), math.cos(course))).tolist()
            course_deg, stretch = math.degrees(math.atan2(east, north)) % 360, math.hypot(east, north)
            turn = course_deg - estimate.course_deg
            bands = replace(
                bands,
                speed=(bands.speed[0] * stretch, bands.speed[1] * stretch),
                course_deg=(bands.course_deg[0] + turn, bands.course_deg[1] + turn),
            )
            ellipse = ellipse_of((to_ground @ np.array(estimate.cov)[:2, :2] @ to_ground.T).tolist())
            motion = {"speed": estimate.speed * stretch, "course_deg": course_deg, "bands": bands}
            estimate = replace(estimate, lat=lat, lon=lon, ellipse=ellipse, **motion)
        return estimate if self.unit_m == 1 else _scaled(estimate, 1 / self.unit_m)

    def lon_lats(self, points: NDArray[np.float64]) -> NDArray[np.float64]:
        """Rows of (lon, lat) for rows of (x, y) in the grid's own unit."""
        xs, ys = points.T.tolist()
        return np.column_stack(self._transformer.transform(xs, ys, direction="INVERSE"))

    def _place_sensor(self, place: Place, geographic: bool) -> tuple[Place, Place]:
        """A sensor's point on the plane, and its (lat, lon). Raises `BearingError`."""
        x, y = self._transformer.transform(place[1], place[0]) if geographic else place
        point = x * self.unit_m, y * self.unit_m
        lat, lon = place if geographic else self._lat_lon(*point)
        if not (math.isfinite(x + y + lat + lon) and self._covers(lat, lon)):
            raise BearingError(
                "outside_crs",
                f"the sensor at {place[0]:.9g}, {place[1]:.9g} is far outside {self._name}; check that x is "
                f"the easting, or give another {set_option('input.crs', 'EPSG:CODE')}",
            )
        return point, (lat, lon)

    def _covers(self, lat: float, lon: float) -> bool:
        if (area := self._area) is None:
            return True
        width = (area.east - area.west) % 360 or 360
        inside_lon = (lon - area.west + _MARGIN_DEG) % 360 <= width + 2 * _MARGIN_DEG
        return bool(inside_lon and area.south - _MARGIN_DEG <= lat <= area.north + _MARGIN_DEG)

    def _lat_lon(self, x_m: float, y_m: float) -> Place:
        lon, lat = self._transformer.transform(x_m / self.unit_m, y_m / self.unit_m, direction="INVERSE")
        return lat, lon

    def _axes(self, lat_lon: Place) -> NDArray[np.float64]:
        """Columns: how a point moves on the plane for a metre to the east, and for one to the north."""
        lat, lon = lat_lon
        lons, lats, _ = self._earth.fwd([lon] * 4, [lat] * 4, [90, 0, 270, 180], [_STEP_M] * 4)
        points = np.array(self._transformer.transform(lons, lats))
        with np.errstate(invalid="ignore"):
            return (points[:, :2] - points[:, 2:]) * self.unit_m / (2 * _STEP_M)


_grid = functools.lru_cache(maxsize=16)(Grid)


def _scaled(estimate: Estimate, factor: float) -> Estimate:
    """The state, and all that is measured along x and y, in another unit of length. Heights stay metres."""

    def times(own: Any, by: float) -> Any:
        values = zip(("x", "y", "vx", "vy"), (np.array(own.planar) * by).tolist(), strict=True)
        return replace(own, **{axis: tuple(each) if type(each) is list else each for axis, each in values})

    units = np.array([factor, factor, 1.0])
    return replace(
        estimate,
        state=times(estimate.state, factor),
        cov=[[value * factor**2 for value in row] for row in estimate.cov],
        cov_xyz=estimate.cov_xyz and (np.outer(units, units) * estimate.cov_xyz).tolist(),
        bands=times(estimate.bands, factor),
        mc_var=times(estimate.mc_var, factor**2),
        mc_interval=times(estimate.mc_interval, factor),
        bearings=[replace(seen, x=seen.x * factor, y=seen.y * factor) for seen in estimate.bearings],
    )
