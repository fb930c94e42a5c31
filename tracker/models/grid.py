"""A projected coordinate system, such as a UTM zone, in which `input.crs` says that x and y are given.

Every length in the model is in metres on the ground. Where the grid's metres are the ground's, the track is
filtered on the grid as on any plane, and true bearings are turned to the grid at the sensor. On a grid with
another scale, such as Web Mercator, it is filtered on the globe. Either way its estimates have both places.
"""

import functools
import math
from typing import Any

import numpy as np
from msgspec.structs import replace
from numpy.typing import NDArray

from tracker.config import Config
from tracker.config.input import Input, crs_named
from tracker.errors import BearingError, set_option
from tracker.messages import Estimate, Origin
from tracker.models.ellipse import ellipse_of
from tracker.models.geodesy import Place, turned, unproject, unproject_many

Array = NDArray[np.float64]

# Surveys do spill into the next UTM zone. Swapped axes land much farther from a grid's stated area.
_MARGIN_DEG = 10.0
_STEP_M = 10.0  # Short enough that the grid is linear over it, and long against PROJ's rounding.
_TRUE_SCALE = 0.002  # A UTM zone's scale stays within half of this from 1.
_AXES = "x", "y", "vx", "vy"


def grid_of(settings: Input, *, flat: bool = False) -> "Grid | None":
    """`flat` filters on the grid whatever its scale, for a stored track that began so."""
    return None if settings.crs is None else _grid(settings.crs, settings.north, flat)


class Grid:
    """Converts between a grid and WGS-84. Points on its plane are in metres, whatever the grid's own unit."""

    def __init__(self, name: str | int, north: str, flat: bool) -> None:
        from pyproj import Geod, Transformer

        crs = crs_named(name)
        self._name = f"{name} ({crs.name})"
        self._from_true_north = north == "true"
        self.unit_m: float = crs.axis_info[0].unit_conversion_factor
        self._area = crs.area_of_use
        self._transformer = Transformer.from_crs("EPSG:4326", crs, always_xy=True)
        self._earth = Geod(ellps="WGS84")
        self.place_sensor = functools.lru_cache(maxsize=4096)(self._place_sensor)
        self._sensor_axes = functools.lru_cache(maxsize=4096)(self._axes)
        self.on_globe = not (flat or self._is_true_to_scale())

    def direction(self, lat_lon: Place, degrees: float) -> float:
        """A bearing taken at this place, as an angle in the filter's frame, from its +y towards its +x."""
        if self._from_true_north == self.on_globe:
            return degrees
        axes, angle = self._sensor_axes(lat_lon), math.radians(degrees)
        to_frame = np.linalg.inv(axes) if self.on_globe else axes
        return math.degrees(math.atan2(*to_frame @ (math.sin(angle), math.cos(angle))))

    def with_prior(self, config: Config) -> Config:
        """The config with its prior's mean, which is along the grid's axes, in the filter's frame."""
        if not self.on_globe or (prior := config.prior) is None or prior.mean.lat is not None:
            return config
        lat, lon = self._lat_lon(prior.mean.x, prior.mean.y)
        course = np.linalg.solve(self._axes((lat, lon)), (prior.mean.vx, prior.mean.vy))
        vx, vy = (course * math.hypot(prior.mean.vx, prior.mean.vy) / (math.hypot(*course) or 1.0)).tolist()
        mean = replace(prior.mean, x=0.0, y=0.0, vx=vx, vy=vy, lat=lat, lon=lon)
        return replace(config, prior=replace(prior, mean=mean))

    def points(self, points: Array, origin: Origin | None) -> Array:
        """Rows of (x, y) in the grid's own unit, for rows in the frame of a filter's estimate."""
        if origin is None:
            return points / self.unit_m
        lats, lons = unproject_many((origin.lat, origin.lon), points).T.tolist()
        return np.column_stack(self._transformer.transform(lons, lats))

    def publish(self, estimate: Estimate) -> Estimate:
        """The state on the grid, with `lat` and `lon`. The ellipse, speed and course are on the ground."""
        state, bands = estimate.state, estimate.bands
        if (origin := estimate.origin) is not None:
            (lat, lon), _ = unproject((origin.lat, origin.lon), state.x, state.y)
            return self._in_own_units(replace(estimate, lat=lat, lon=lon), self._axes((lat, lon)))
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
        return estimate if self.unit_m == 1 else self._in_own_units(estimate, np.eye(2))

    def _in_own_units(self, estimate: Estimate, axes: Array) -> Estimate:
        """All that lies along x and y, on the grid. `axes` takes a step near the state to its plane."""
        jacobian, old = np.kron(np.eye(2), axes / self.unit_m), np.array(estimate.state.planar)
        state, raised = jacobian @ old, np.diag([0.0, 0.0, 1.0])
        state[:2], raised[:2, :2] = self.points(old[None, :2], estimate.origin)[0], jacobian[:2, :2]
        cov, mc_var = jacobian @ estimate.cov @ jacobian.T, jacobian**2 @ estimate.mc_var.planar

        def intervals(own: Any, before: Any, after: Array) -> Any:
            """Each keeps the skew of the nearest old axis, and is stretched to its own variance."""
            moved = {}
            for row, column in enumerate(np.abs(jacobian).argmax(axis=1)):
                stretch = math.sqrt(max(after[row], 0.0) / before[column]) if before[column] > 0 else 0.0
                offsets = (own.planar[column] - old[column]) * math.copysign(stretch, jacobian[row, column])
                moved[_AXES[row]] = tuple(sorted((state[row] + offsets).tolist()))
            return replace(own, **moved)

        sightings = []
        for seen in estimate.bearings:
            step = _STEP_M * np.array([[0.0, 0.0], turned(0.0, 1.0, math.radians(seen.bearing_deg))])
            start, ahead = self.points(np.add(step, (seen.x, seen.y)), estimate.origin)
            (x, y), bearing_deg = start.tolist(), math.degrees(math.atan2(*ahead - start)) % 360
            sightings.append(replace(seen, x=x, y=y, bearing_deg=bearing_deg))
        return replace(
            estimate,
            origin=None,
            state=replace(estimate.state, **dict(zip(_AXES, state.tolist(), strict=True))),
            cov=((cov + cov.T) / 2).tolist(),
            cov_xyz=estimate.cov_xyz and (raised @ estimate.cov_xyz @ raised.T).tolist(),
            bands=intervals(estimate.bands, np.diagonal(estimate.cov), cov.diagonal()),
            mc_var=replace(estimate.mc_var, **dict(zip(_AXES, mc_var.tolist(), strict=True))),
            mc_interval=intervals(estimate.mc_interval, estimate.mc_var.planar, mc_var),
            bearings=sightings,
        )

    def lon_lats(self, points: Array) -> Array:
        """Rows of (lon, lat) for rows of (x, y) in the grid's own unit."""
        xs, ys = points.T.tolist()
        return np.column_stack(self._transformer.transform(xs, ys, direction="INVERSE"))

    def _place_sensor(self, place: Place, geographic: bool) -> tuple[Place, Place]:
        """A sensor's place in the filter's frame, and its (lat, lon). Raises `BearingError`."""
        x, y = self._transformer.transform(place[1], place[0]) if geographic else place
        point = x * self.unit_m, y * self.unit_m
        lat, lon = place if geographic else self._lat_lon(*point)
        if not (math.isfinite(x + y + lat + lon) and self._covers(lat, lon)):
            raise BearingError(
                "outside_crs",
                f"the sensor at {place[0]:.9g}, {place[1]:.9g} is far outside {self._name}; check that x is "
                f"the easting, or give another {set_option('input.crs', 'EPSG:CODE')}",
            )
        return (lat, lon) if self.on_globe else point, (lat, lon)

    def _is_true_to_scale(self) -> bool:
        """At the corners, sides and middle of its stated area."""
        if (area := self._area) is None:
            return False
        lons = area.west + np.linspace(0, (area.east - area.west) % 360 or 360, 3)
        axes = np.array(
            [self._axes((lat, lon)) for lat in np.linspace(area.south, area.north, 3) for lon in lons]
        )
        return bool(np.isfinite(axes).all() and np.abs(np.linalg.svd(axes)[1] - 1).max() < _TRUE_SCALE)

    def _covers(self, lat: float, lon: float) -> bool:
        if (area := self._area) is None:
            return True
        width = (area.east - area.west) % 360 or 360
        inside_lon = (lon - area.west + _MARGIN_DEG) % 360 <= width + 2 * _MARGIN_DEG
        return bool(inside_lon and area.south - _MARGIN_DEG <= lat <= area.north + _MARGIN_DEG)

    def _lat_lon(self, x_m: float, y_m: float) -> Place:
        lon, lat = self._transformer.transform(x_m / self.unit_m, y_m / self.unit_m, direction="INVERSE")
        return lat, lon

    def _axes(self, lat_lon: Place) -> Array:
        """Columns: how a point moves on the plane for a metre to the east, and for one to the north."""
        lat, lon = lat_lon
        lons, lats, _ = self._earth.fwd([lon] * 4, [lat] * 4, [90, 0, 270, 180], [_STEP_M] * 4)
        points = np.array(self._transformer.transform(lons, lats))
        with np.errstate(invalid="ignore"):
            return (points[:, :2] - points[:, 2:]) * self.unit_m / (2 * _STEP_M)


_grid = functools.lru_cache(maxsize=16)(Grid)
