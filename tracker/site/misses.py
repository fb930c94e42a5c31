"""How the sensors' lines miss each other at each of some moments, and how each fault would change that.

A moment's position is found from its own lines alone. What is left of their residuals, once that position has
taken up all it can, is the *miss*. A track gives only the starting point and the velocity.
"""

import math
from typing import NamedTuple

import numpy as np

from tracker.filters.model import Array
from tracker.models.kinds import bearing, elevation
from tracker.site import stretches as column
from tracker.site.series import Series, Sightings, wrapped

BIAS, CLOCK, SHIFT_X, SHIFT_Y = range(4)
_NEWEST_SHARE = 4  # A quarter of the moments are the newest, unthinned, so that a change shows soon.
_STEPS, _LONGEST_STEP, _SETTLED_STEP = 10, 0.5, 0.03  # For each position; in ranges to the nearest sensor.
_STUDENT_DOF = 4.0
_NEAR = 0.15  # In usual ranges. Nearer than this, the target's size and its wobble outweigh a sensor's error.
_LONGEST_TURN = 0.3  # Radians, that the target may travel between two angles that are interpolated.
_CLEAR_TURN = 6.0  # White errors, between two angles.
_SPELLS = 6
_FIXED = 0.01  # In usual ranges: the most that a fixed sensor's reported place may wander.
_SAME_PLACE, _MOST_PLACES = 0.15, 40  # Radians, averaged over the sensors.
_USUAL_BIAS, _USUAL_SHIFT, _USUAL_CLOCK_S = (
    math.radians(10.0),
    0.1,
    2.0,
)  # Of a fault; the shift is in ranges.


class Misses(NamedTuple):
    """A row for each moment, and a column for each sensor, in units of that sensor's `scale`.

    `basis` spans what the position takes up. `slopes` has each residual's fall for a unit of each correction.
    """

    values: Array
    present: Array
    basis: Array
    slopes: Array

    @property
    def redundancy(self) -> Array:
        """The share of each residual's variance that is left in its miss."""
        return self.present - (self.basis * self.basis).sum(axis=0)

    def of(self, moments: Array | slice) -> "Misses":
        return Misses(
            self.values[moments], self.present[moments], self.basis[:, moments], self.slopes[:, moments]
        )


def _projected(residuals: Array, present: Array, by_position: list[Array], slopes: list[Array]) -> Misses:
    """By Gram-Schmidt. A moment that has no line to spare is left empty."""
    present = present & (present.sum(axis=1) > len(by_position))[:, None]
    values, basis = residuals * present, np.zeros((len(by_position), *residuals.shape))
    for at, own in enumerate(by_position):
        own = own * present
        for earlier in basis[:at]:
            own = own - earlier * (earlier * own).sum(axis=1, keepdims=True)
        basis[at] = own / (np.sqrt((own * own).sum(axis=1, keepdims=True)) + 1e-300)
        values = values - basis[at] * (basis[at] * values).sum(axis=1, keepdims=True)
    return Misses(values, present, basis, np.array(slopes) * present)


def _scales(white: Array) -> Array:
    """Each sensor's white error, drawn towards the others'. A lasting error need not follow the white one."""
    known = white[np.isfinite(white)]
    usual = float(np.median(known)) if len(known) else math.radians(1.0)
    return np.hypot(np.where(np.isfinite(white), white, usual), usual) / math.sqrt(2)


class Bearings:
    """The bearings at no more than about `most` moments, in time order.

    If `is_surveyed`, the sightings hold the target's true places. `usual` is the prior spread of each
    sensor's faults, or 0 for one that it cannot have. Moments seen in the same directions share a `place`.
    """

    def __init__(self, sightings: Sightings, clocks: Array, most: int, is_surveyed: bool) -> None:
        self.sightings, self.is_surveyed = sightings, is_surveyed
        self.series, table, count = Series(sightings, column.BEARING), sightings.table, len(sightings.names)
        self.white, self.scale = self.series.white, _scales(self.series.white)
        rows = _moments(sightings, 1 if is_surveyed else count)
        fewest = 1 if is_surveyed else 2 if np.isfinite(table[:, column.ELEVATION]).any() else 3
        rows = _thinned(rows, 3 * most)
        is_heard = self.series.at(sightings.track[rows], table[rows, column.TIME, None] + clocks).present
        is_checked = is_heard.sum(axis=1) >= fewest
        rows = _thinned(rows[is_checked] if is_checked.any() else rows, most)
        self.tracks, self.times = sightings.track[rows], table[rows, column.TIME]
        self.x, self.y, self._vx, self._vy = table[rows, column.TARGET_X : column.TARGET_VY + 1].T[:, :, None]
        self.z = table[rows, column.TARGET_Z, None]
        self.start, sensor = (self.x, self.y), sightings.sensor
        east, north = (table[:, column.TARGET_X + axis] - table[:, column.X + axis] for axis in (0, 1))
        self.range_m = max(float(np.median(np.hypot(east[rows], north[rows]))), 1e-6)
        heard = np.bincount(sensor, minlength=count).clip(1)
        xs, ys = self.places = [
            np.bincount(sensor, table[:, axis], count) / heard for axis in (column.X, column.Y)
        ]
        wander = (table[:, column.X] - xs[sensor]) ** 2 + (table[:, column.Y] - ys[sensor]) ** 2
        self.is_fixed = np.bincount(sensor, wander, count) / heard < (_FIXED * self.range_m) ** 2
        shift_m = _USUAL_SHIFT * self.range_m * self.is_fixed
        clock_s = np.fmax(self.series.gap_s, _USUAL_CLOCK_S)
        self.usual = np.array([np.full(count, _USUAL_BIAS), clock_s, shift_m, shift_m])
        self.place = _places(bearing.predict_many(self.x - xs, self.y - ys)[0])
        if is_surveyed:  # Against a truth an error of place is an error too, so each spell of time counts.
            self.place = self.place * _SPELLS + np.arange(len(rows)) * _SPELLS // len(rows)

    def misses(self, corrections: Array) -> Misses:
        """With these corrections, which have a row for each kind. It leaves the positions in `x` and `y`."""
        seen = self.series.at(self.tracks, self.times[:, None] + corrections[CLOCK])
        angle, xs, ys = (
            seen.angle - corrections[BIAS],
            seen.x + corrections[SHIFT_X],
            seen.y + corrections[SHIFT_Y],
        )
        x, y = self.start
        range_m = np.hypot(x - xs, y - ys) + 1e-9 * self.range_m
        present = seen.present & (np.hypot(self._vx, self._vy) * seen.gap_s < _LONGEST_TURN * range_m)
        present &= np.isfinite(self.white) | self.is_surveyed  # Or its angles follow no one target.
        unit = present / (self.scale * np.hypot(1, _NEAR * self.range_m / range_m))
        if not self.is_surveyed:
            x, y, has_settled = _crossings(x, y, xs, ys, angle, unit)
            present, unit = present & has_settled, unit * has_settled
        predicted, by_x, by_y = bearing.predict_many(x - xs, y - ys)
        residuals, by_x, by_y = unit * wrapped(angle - predicted), unit * by_x, unit * by_y
        self.x, self.y = x, y
        # A sensor's own rate is best where it stands out. Elsewhere its noise would pass for a clock.
        rate, own = by_x * self._vx + by_y * self._vy, unit * seen.rate
        is_clear = self.is_fixed & (np.abs(rate) * seen.gap_s > _CLEAR_TURN) & np.isfinite(own)
        slopes = [unit, -np.where(is_clear, own, rate), -by_x, -by_y]
        return _projected(residuals, present, [] if self.is_surveyed else [by_x, by_y], slopes)


class Elevations:
    """The elevations at the same moments, where the corrected bearings cross. The height is the unknown."""

    def __init__(self, ground: Bearings, corrections: Array, curvature: float) -> None:
        series, self.times, self.place = (
            Series(ground.sightings, column.ELEVATION),
            ground.times,
            ground.place,
        )
        heights = ground.z if ground.is_surveyed and np.isfinite(ground.z).any() else None
        self.white, self.scale = series.white, _scales(series.white)
        self.usual, self._heights = np.full((1, len(self.scale)), _USUAL_BIAS), heights
        seen = self._seen = series.at(ground.tracks, self.times[:, None] + corrections[CLOCK])
        east, north = ground.x - seen.x - corrections[SHIFT_X], ground.y - seen.y - corrections[SHIFT_Y]
        self._ground_m, self._curvature = np.hypot(east, north) + 1e-9 * ground.range_m, curvature
        self._unit = seen.present / (self.scale * np.hypot(1, _NEAR * ground.range_m / self._ground_m))
        if heights is not None:
            self._unit *= np.isfinite(heights)

    def misses(self, corrections: Array) -> Misses:
        seen, unit, angle = self._seen, self._unit, self._seen.angle - corrections[BIAS]
        if self._heights is None:
            on_rays = seen.z + self._ground_m * np.tan(angle.clip(-1.5, 1.5))
            middle = (seen.present.sum(axis=1, keepdims=True) - 1).clip(0) // 2
            z = np.take_along_axis(np.sort(np.where(seen.present, on_rays, 1e30), axis=1), middle, axis=1)
        else:
            z = np.nan_to_num(self._heights)
        predicted, by_z = elevation.predict_many(self._ground_m, z - seen.z, self._curvature)
        return _projected(
            unit * (angle - predicted), unit > 0, [unit * by_z] * (self._heights is None), [unit]
        )


def _moments(sightings: Sightings, spacing: int) -> Array:
    """The rows whose times are used: one for each round of the sensors."""
    times, track = sightings.table[:, column.TIME], sightings.track
    heard = np.zeros((track[-1] + 1, len(sightings.names)), bool)
    heard[track, sightings.sensor] = True
    spacings = heard.sum(axis=1).clip(1, spacing)[track]
    rows = np.flatnonzero(np.arange(len(track)) % spacings == 0)
    rows = rows[np.r_[True, (np.diff(times[rows]) != 0) | (np.diff(track[rows]) != 0)]]
    return rows[np.argsort(times[rows], kind="stable")]


def _thinned(rows: Array, most: int) -> Array:
    if len(rows) > most:
        older = len(rows) - most // _NEWEST_SHARE
        rows = np.r_[rows[np.linspace(0, older - 1, most - most // _NEWEST_SHARE).astype(int)], rows[older:]]
    return rows


def _places(directions: Array) -> Array:
    """Number the places, newest first: each takes the moments near the newest that has none yet."""
    place, left = np.full(len(directions), _MOST_PLACES), np.arange(len(directions))
    directions = directions[:, :: -(-directions.shape[1] // 8)]  # Eight sensors show a place well enough.
    for number in range(_MOST_PLACES):
        own = directions[left]
        is_near = np.abs(wrapped(own - own[-1])).sum(axis=1) <= _SAME_PLACE * own.shape[1]
        place[left[is_near]], left = number, left[~is_near]
        if not len(left):
            break
    return place


def _crossings(
    x: Array, y: Array, xs: Array, ys: Array, angle: Array, unit: Array
) -> tuple[Array, Array, Array]:
    """Each moment's position by damped Gauss-Newton steps from (x, y), and whether it has settled.

    The loss is Student's, with a scale that follows the moment's residuals, so a poor start is no trap.
    """
    x, y, lines = x.copy(), y.copy(), np.count_nonzero(unit, axis=1)
    moving = np.flatnonzero(lines > 1)
    for _ in range(_STEPS):
        own, east, north = unit[moving], x[moving] - xs[moving], y[moving] - ys[moving]
        predicted, by_x, by_y = bearing.predict_many(east, north)
        rows = np.stack([by_x, by_y, wrapped(angle[moving] - predicted)], axis=1) * own[:, None]
        squares = rows[:, 2] ** 2
        weights = 1 / (
            _STUDENT_DOF + squares.sum(axis=1, keepdims=True) / (2 * lines[moving, None]) + squares
        )
        (xx, xy, pull_x), (_, yy, pull_y) = (
            (rows[:, :2] * weights[:, None]) @ rows.transpose(0, 2, 1)
        ).transpose(1, 2, 0)
        range_m = np.sqrt(np.where(own > 0, east * east + north * north, np.inf).min(axis=1)) + 1e-30
        ridge = 1e-4 * (xx + yy) + 0.1 / range_m**2
        xx, yy = xx + ridge, yy + ridge
        step = np.array([yy * pull_x - xy * pull_y, xx * pull_y - xy * pull_x]) / (xx * yy - xy * xy)
        length = np.hypot(*step) / range_m
        step /= np.maximum(length / _LONGEST_STEP, 1.0)
        x[moving, 0] += step[0]
        y[moving, 0] += step[1]
        if not len(moving := moving[length > _SETTLED_STEP]):
            break
    has_settled = np.ones(x.shape, bool)
    has_settled[moving] = False
    return x, y, has_settled
