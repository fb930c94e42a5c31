"""Turns estimates into series that can be drawn honestly. The report and the page both draw these."""

import itertools
import math
import statistics
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tracker.messages import Estimate, Interval, Intervals

SILENCE_GAPS = 10  # Poisson arrivals leave a gap this many times their upper quartile once in a million.
SILENCE_SHARE = 0.025  # Of the time axis. A narrower break would look like a flaw in the drawing.
UNKNOWN_COURSE_DEG = 180.0  # With a band this wide, a course says little of where the target heads.
WIDEST_BAND = 6  # Times the median width. On an axis that fitted more, a usual band would be a thread.
_COURSE_CUTS = np.arange(22.5, 360, 45)  # Between the ticks, so that both ends never carry the same one.

Stretches = list[list[Estimate]]


class Row(NamedTuple):
    """A value, its 95% posterior band, and the half-width of its 95% Monte Carlo interval.

    A course axis reaches at most half a turn from `near`.
    """

    time: float
    value: float
    low: float
    high: float
    error: float
    near: float = 0.0


def half_width(interval: Interval) -> float:
    return (interval[1] - interval[0]) / 2


def position_width(intervals: Intervals) -> float:
    """The half-widths east and north, as one length."""
    return math.hypot(half_width(intervals.x), half_width(intervals.y))


def stretches(estimates: Sequence[Estimate]) -> Stretches:
    """Split wherever the bearings fell silent for long, or the track started again."""
    gaps = [after.time - before.time for before, after in itertools.pairwise(estimates)]
    # The upper quartile, since bursts would drag a median down.
    usual_s = sorted(gaps)[3 * (len(gaps) - 1) // 4] if gaps else 0.0
    silence_s = max(SILENCE_GAPS * usual_s, SILENCE_SHARE * sum(gaps))
    found = [[estimates[0]]]
    for gap, estimate in zip(gaps, estimates[1:], strict=True):
        if gap > silence_s or "reacquired" in estimate.flags:
            found.append([])
        found[-1].append(estimate)
    return found


def has_range(estimate: Estimate) -> bool:
    return "range_unobservable" not in estimate.flags


def by_range(parts: Stretches) -> tuple[Stretches, Stretches]:
    """The runs that have a range, and those that are set apart for want of one. If none has, none is."""
    runs = [list(run) for part in parts for _, run in itertools.groupby(part, has_range)]
    ranged = [run for run in runs if has_range(run[0])]
    return (ranged, [run for run in runs if not has_range(run[0])]) if ranged else (parts, [])


def legs(parts: Stretches) -> Stretches:
    """Split again wherever the estimate jumped: a correction is no path that the target took."""
    found: Stretches = []
    for part in parts:
        found.append([part[0]])
        for before, after in itertools.pairwise(part):
            moved_m = math.hypot(after.state.x - before.state.x, after.state.y - before.state.y)
            if is_jump(moved_m, after.time - before.time, after.ellipse.major_m, after.bands.speed[1]):
                found.append([])
            found[-1].append(after)
    return found


def is_jump(moved_m: float, elapsed_s: float, major_m: float, top_speed: float) -> bool:
    """Whether a move is more than the ellipse and the speed band can explain."""
    return moved_m > major_m + top_speed * elapsed_s


def widest_band(rows: Sequence[Row]) -> float:
    """The width of the widest band that an axis must hold. A track's first can dwarf the rest."""
    return WIDEST_BAND * statistics.median(row.high - row.low for row in rows)


def extent(rows: Sequence[Row]) -> Interval:
    """Holds every value and all but the widest bands."""
    cap = widest_band(rows)
    usual = [row for row in rows if row.high - row.low <= cap]
    edges = [edge for row in usual for edge in (row.low, row.high)] + [row.value for row in rows]
    return min(edges), max(edges)


def position(parts: Stretches, axis: str) -> list[list[Row]]:
    def row(estimate: Estimate) -> Row:
        low, high = getattr(estimate.bands, axis)
        error = half_width(getattr(estimate.mc_interval, axis))
        return Row(estimate.time, getattr(estimate.state, axis), low, high, error)

    rows = ([row(one) for one in part if getattr(one.bands, axis) is not None] for part in parts)
    return list(filter(None, rows))  # A track has no height until its first elevation.


def speed(parts: Stretches) -> list[list[Row]]:
    return [
        [Row(one.time, one.speed, *one.bands.speed, _velocity_error(one, one.course_deg)) for one in part]
        for part in parts
    ]


def course(parts: Stretches) -> list[list[Row]]:
    """On an axis of one turn, so that no direction shows twice. The line breaks where it leaves the axis."""
    cut = _course_cut(parts)
    found: list[list[Row]] = []
    for part in parts:
        previous = None
        for estimate in part:
            low, high = estimate.bands.course_deg
            value = cut + (estimate.course_deg - cut) % 360
            turns = 360 * round((value - estimate.course_deg) / 360)
            if previous is None or abs(value - previous) > 180:
                found.append([])
            error = math.atan2(_velocity_error(estimate, estimate.course_deg + 90), estimate.speed)
            edges, previous = (low + turns, high + turns), value
            found[-1].append(
                Row(estimate.time, estimate.course_deg + turns, *edges, math.degrees(error), cut + 180)
            )
    return found


def _course_cut(parts: Stretches) -> float:
    """Where the axis begins and ends: the direction that the known courses keep farthest from."""
    estimates = list(itertools.chain.from_iterable(parts))
    known = [one for one in estimates if 2 * half_width(one.bands.course_deg) < UNKNOWN_COURSE_DEG]
    courses = np.array([one.course_deg for one in known or estimates])
    nearness = (1 + np.cos(np.radians(courses[:, None] - _COURSE_CUTS))) ** 8
    return float(_COURSE_CUTS[nearness.sum(axis=0).argmin()])


def fallbacks(parts: Stretches) -> list[tuple[float, float]]:
    """The first and last times of each run that the bank left to another engine."""
    has_bank = any(estimate.engine == "simcmc" for part in parts for estimate in part)

    def is_fallback(estimate: Estimate) -> bool:  # A CSV keeps the engine, but not the reason.
        return estimate.engine != "simcmc" and (has_bank or estimate.reason not in ("configured", ""))

    runs = (list(run) for part in parts for fallen, run in itertools.groupby(part, is_fallback) if fallen)
    return [(run[0].time, run[-1].time) for run in runs]


def _velocity_error(estimate: Estimate, direction_deg: float) -> float:
    """The estimate gives no covariance of its errors, so this is the largest that any would allow."""
    direction, errors = math.radians(direction_deg), estimate.mc_interval
    return abs(math.sin(direction)) * half_width(errors.vx) + abs(math.cos(direction)) * half_width(errors.vy)
