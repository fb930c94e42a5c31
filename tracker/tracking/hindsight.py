"""What a whole recording shows of its sensors, for the jobs that may use later bearings."""

import bisect
import math
from collections.abc import Iterable, Sequence

from msgspec.structs import replace

from tracker.config import Config
from tracker.messages import Bearing, Estimate
from tracker.site.site import uses_site
from tracker.site.snapshot import Snapshot
from tracker.site.view import with_corrections, with_doubt
from tracker.tracking.replay import track_bearings

PARTICLES = 1024  # The site takes only its starting points from a track, so a rough one will do.


class Hindsight:
    """The last snapshot of each era. An era ends when a sensor is knocked or mended."""

    def __init__(self, eras: Sequence[Snapshot] = (Snapshot(),)) -> None:
        # The doubt with which an era ended belongs to the change that ended it.
        self._eras = [*map(_without_doubt, eras[:-1]), eras[-1]]
        self._starts = [-math.inf, *(each.since or 0.0 for each in eras[1:])]

    @classmethod
    def of(cls, bearings: Sequence[Bearing], config: Config) -> "Hindsight":
        """By a replay of bearings in time order, if they have enough sensors to check each other."""
        eras: dict[float | None, Snapshot] = {None: Snapshot()}
        fewest = 2 if any(each.elevation_deg is not None for each in bearings) else 3
        if uses_site(config) and len({each.sensor for each in bearings}) >= fewest:
            finals = track_bearings(
                bearings, config, particles=PARTICLES, on_refused=lambda *_: None,
                on_site=lambda _, new: eras.update({new.since: new}),
            )  # fmt: skip
            for _ in finals:
                pass
        return cls([*eras.values()])

    @property
    def last(self) -> Snapshot:
        return self._eras[-1]

    @property
    def changed_at(self) -> float | None:
        """When the last corrections began to hold, if others held before."""
        is_corrected = any(own.correction for each in self._eras for own in each.sensors.values())
        return self.last.since if is_corrected else None

    def at(self, time: float) -> Snapshot:
        return self._eras[bisect.bisect_right(self._starts, time) - 1]

    def corrected(self, bearings: Iterable[Bearing]) -> list[tuple[Bearing, Bearing]]:
        """Each as corrected and as given, in the order of the corrected times."""
        return sorted(
            ((self.at(each.time).corrected(each), each) for each in bearings), key=lambda pair: pair[0].time
        )

    def amended(self, estimates: Iterable[Estimate]) -> Iterable[Estimate]:
        """One track's, with the corrections in `learned` and the doubt in the ellipse."""
        places: dict[str, tuple[float, float]] = {}
        for estimate in estimates:
            places.update({each.sensor: (each.x, each.y) for each in estimate.bearings})
            sensors = self.at(estimate.time).sensors
            reports = {name: sensors[name] for name in places if name in sensors}
            yield with_corrections(with_doubt(estimate, reports, places), reports)


def _without_doubt(snapshot: Snapshot) -> Snapshot:
    return replace(
        snapshot, sensors={name: replace(each, doubt_deg=0.0) for name, each in snapshot.sensors.items()}
    )
