"""Turn the stretches that a site holds into its next snapshot."""

from typing import NamedTuple

import msgspec

from tracker.config import Config
from tracker.site.snapshot import SensorReport, Snapshot
from tracker.site.stretches import Stretch

MOST_SENSORS = 128


class Solution(msgspec.Struct, frozen=True):
    """`before` holds the corrected sensors as they were until `snapshot.since`."""

    snapshot: Snapshot = Snapshot()
    before: dict[str, SensorReport] = {}
    is_news: bool = False


class Problem(NamedTuple):
    """All that a solution depends on."""

    stretches: tuple[Stretch, ...]
    last: Solution
    config: Config
    unit_m: float

    def solve(self) -> Solution:
        names = sorted({name for each in self.stretches for name in each.sensors})[:MOST_SENSORS]
        return Solution(Snapshot(sensors=dict.fromkeys(names, SensorReport()), unit_m=self.unit_m))
