"""What the site keeps of the finals: short stretches of each track's sightings, as the sensors gave them."""

import math

import msgspec
import numpy as np

from tracker.filters.model import Array
from tracker.messages import Estimate
from tracker.models.geodesy import Place

TIME, X, Y, Z, BEARING, ELEVATION, TARGET_X, TARGET_Y, TARGET_VX, TARGET_VY, TARGET_Z, SENSOR = range(12)
COLUMNS = SENSOR + 1
_SHORTEST, _ROUNDS, _LONGEST = 128, 16, 1024  # A stretch has 16 sightings a sensor, within these bounds.


class Stretch(msgspec.Struct, frozen=True):
    """Successive sightings of one track, without the site's corrections, in the frame of its estimates."""

    track: str
    origin: Place | None
    sensors: list[str]
    rows: bytes  # Of `COLUMNS` doubles. Angles are degrees, and a missing elevation is NaN.

    def __post_init__(self) -> None:
        if not self.rows or len(self.rows) % (8 * COLUMNS):
            raise ValueError("a stretch must hold whole sightings")
        if not np.isin(self.table[:, SENSOR], np.arange(len(self.sensors))).all():
            raise ValueError("a stretch holds a sighting of no sensor")

    @property
    def table(self) -> Array:
        return np.frombuffer(self.rows, "<f8").reshape(-1, COLUMNS)

    def without(self, names: set[str]) -> "Stretch | None":
        table = self.table
        kept = table[np.array([name not in names for name in self.sensors])[table[:, SENSOR].astype(int)]]
        return Stretch(self.track, self.origin, self.sensors, kept.tobytes()) if len(kept) else None


class OpenStretch(msgspec.Struct):
    """A stretch that is still growing."""

    origin: Place | None
    sensors: dict[str, int] = {}
    values: list[float] = []
    time: float = -math.inf  # Of its newest final.
    noted: int = 0  # How many sightings the site had been offered by then.

    def add(self, final: Estimate, unit_m: float) -> None:
        """`final.learned` says which corrections its sightings have had."""
        state, learned, sensors, self.time = final.state, final.learned, self.sensors, final.time
        for seen in final.bearings:
            time, x, y, degrees = final.time, seen.x * unit_m, seen.y * unit_m, seen.bearing_deg
            elevation = math.nan if seen.elevation_deg is None else seen.elevation_deg
            degrees, elevation = (
                degrees + (seen.less_deg or 0.0),
                elevation + (seen.less_elevation_deg or 0.0),
            )
            if learned is not None:
                if own := learned.sensors.get(seen.sensor):
                    time, degrees = time + (own.clock_offset_s or 0.0), degrees + (own.bias_deg or 0.0)
                    x, y = x - (own.shift_x or 0.0), y - (own.shift_y or 0.0)
                if learned.elevations and (own := learned.elevations.get(seen.sensor)):
                    elevation += own.bias_deg or 0.0
            self.values += (
                time, x, y, seen.z or 0.0, degrees, elevation,
                state.x * unit_m, state.y * unit_m, state.vx * unit_m, state.vy * unit_m,
                math.nan if state.z is None else state.z, sensors.setdefault(seen.sensor, len(sensors)),
            )  # fmt: skip

    @property
    def is_full(self) -> bool:
        count = len(self.values) // COLUMNS
        return count >= _SHORTEST and count >= min(_ROUNDS * len(self.sensors), _LONGEST)

    def closed(self, track: str) -> Stretch:
        return Stretch(track, self.origin, [*self.sensors], np.array(self.values, "<f8").tobytes())
