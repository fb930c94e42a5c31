"""Turns a recording's angles into degrees clockwise from true north."""

import math
from typing import Any

from tracker.config.input import Input
from tracker.formats.read.columns import ColumnMap

_DEGREES_IN = {"degrees": 1.0, "radians": 180 / math.pi, "mils": 360 / 6400, "grads": 0.9}
_ZERO_DEG = {"north": 0.0, "east": 90.0, "south": 180.0, "west": 270.0}


class Conventions:
    """A recording's angle unit, zero and direction.

    `unit` is the bearing's, if known. Other angles share it unless their column states its own.
    """

    def __init__(self, settings: Input, column_map: ColumnMap) -> None:
        self.unit = settings.angle_unit or column_map.unit("bearing_deg")
        usual = self.unit or "degrees"
        scales = {
            "bearing_deg": _DEGREES_IN[usual],
            "sigma_deg": _DEGREES_IN[column_map.unit("sigma_deg") or usual],
            "heading_deg": _DEGREES_IN[column_map.unit("heading_deg") or usual],
            "elevation_deg": _DEGREES_IN[column_map.unit("elevation_deg") or usual],
        }
        self._scales = {field: scale for field, scale in scales.items() if scale != 1.0}
        self._sense = 1.0 if settings.direction == "clockwise" else -1.0
        self._zero_deg = _ZERO_DEG[settings.zero]
        self._settings = settings

    def apply(self, values: dict[str, Any]) -> None:
        for field, scale in self._scales.items():
            if values.get(field) is not None:
                values[field] *= scale
        bearing, heading = values.get("bearing_deg"), values.get("heading_deg")
        # A marker such as 999 must be refused as it stands, not wrapped into a plausible angle.
        if not (abs(bearing or 0) <= 720 and abs(heading or 0) <= 720):
            return
        if bearing is None:
            # The bearings that will use this pose have no heading of their own, and so get `zero` below.
            if heading is not None and self._sense < 0 and not self._settings.compass_heading:
                values["heading_deg"] = -heading % 360
            return
        turn_deg = self._settings.declination_deg
        if heading is None or self._settings.compass_heading:
            turn_deg += self._zero_deg
        elif self._zero_deg or self._sense < 0:
            values["heading_deg"] = (self._zero_deg + self._sense * heading) % 360
        if turn_deg or self._sense < 0:
            values["bearing_deg"] = (turn_deg + self._sense * bearing) % 360
