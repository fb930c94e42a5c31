"""Gives bearings the position and heading that their sensor logged in rows of its own."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tracker.config import Config
from tracker.config.input import Input
from tracker.errors import BearingError, set_option

ABSENT = np.inf  # Unlike NaN it sorts and compares, which ordering the rows and finding repeats need.

_ANGLES = ("lon", "heading_deg")
_PARTS = (("sensor_x", "sensor_y"), ("lat", "lon"), ("heading_deg",), ("sensor_z",))

Rows = NDArray[np.intp]


def apply_poses(
    columns: dict[str, Any], sensors: Sequence[str], config: Config
) -> Iterator[tuple[int, BearingError]]:
    """Fill a recording's columns, which are in time order. Yields each row that cannot be used, and why.

    A pose is a row whose `bearing_deg` is `ABSENT`.
    """
    is_pose = columns["bearing_deg"] == ABSENT
    unplaced = (columns["sensor_x"] == ABSENT) & (columns["lat"] == ABSENT)
    idle, stale = is_pose.copy(), np.zeros_like(is_pose)
    parts = [fields for fields in _PARTS if fields[0] in columns]
    order = np.argsort(columns["sensor"], kind="stable")
    for rows in np.split(order, np.flatnonzero(np.diff(columns["sensor"][order])) + 1):
        poses, bearings = rows[is_pose[rows]], rows[~is_pose[rows]]
        sensor = config.sensor(sensors[columns["sensor"][rows[0]]])
        for fields in parts if len(poses) else ():
            known = poses[columns[fields[0]][poses] != ABSENT]
            alone = len(fields) == 1
            lacking = bearings[columns[fields[0]][bearings] == ABSENT if alone else unplaced[bearings]]
            # Where bearings bring their own, a row without one is a failed attempt and tells of no others.
            if len(known) and 2 * len(lacking) > len(bearings):
                idle[known] = False
                missed = _fill(columns, fields, known, lacking, config.input)
                if fields == ("sensor_z",):  # Only an elevation needs it.
                    missed = missed[columns["elevation_deg"][missed] != ABSENT]
                keys = (fields[0].removeprefix("sensor_"),) if alone else ("x", "lat")
                configured = [getattr(sensor, key) for key in keys]
                stale[missed] |= all(value is None for value in configured)
    no_bearing = BearingError("missing_field", "bearing_deg is missing or empty")
    too_old = BearingError(
        "stale_pose",
        "its sensor logged no position or heading near this time; allow more with "
        f"{set_option('input.pose_gap_s', 'SECONDS')} or {set_option('input.pose_hold_s', 'SECONDS')}",
    )
    refused = np.flatnonzero(idle | stale)
    for row in refused[np.argsort(columns["line"][refused])].tolist():
        yield row, no_bearing if idle[row] else too_old


def _fill(
    columns: dict[str, Any], fields: Sequence[str], known: Rows, lacking: Rows, settings: Input
) -> Rows:
    """Interpolate between near poses, or else hold the nearest. Returns the rows that neither reaches."""
    times, wanted = columns["time"][known], columns["time"][lacking]
    after = np.minimum(np.searchsorted(times, wanted), len(times) - 1)
    before = np.maximum(np.searchsorted(times, wanted, "right") - 1, 0)
    nearest = np.where(np.abs(wanted - times[before]) <= np.abs(times[after] - wanted), before, after)
    values = np.array([columns[field][known] for field in fields])
    inside = (times[0] <= wanted) & (wanted <= times[-1])
    unchanged = np.all(values[:, before] == values[:, after], axis=0)
    between = inside & (unchanged | (times[after] - times[before] <= settings.pose_gap_s))
    never_changes = np.all(values == values[:, :1])
    reached = between | never_changes | (np.abs(times[nearest] - wanted) <= settings.pose_hold_s)
    for field, own in zip(fields, values, strict=True):
        found = np.interp(wanted, times, np.unwrap(own, period=360) if field in _ANGLES else own)
        if field in _ANGLES:
            found = np.where(np.abs(found) > 180, (found + 180) % 360 - 180, found)
        found = found % 360 if field == "heading_deg" else found
        columns[field][lacking[reached]] = np.where(between, found, own[nearest])[reached]
    return lacking[~reached]
