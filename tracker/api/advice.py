"""What a replay says at its end: what it learned, and the causes of the flags that persisted.

Nobody reads the flags of a thousand estimates, so each cause gets one warning.
"""

import logging
import statistics
from collections import Counter, defaultdict
from collections.abc import Iterator

from tracker.config import Config
from tracker.errors import set_option
from tracker.messages import Estimate, Learned

log = logging.getLogger(__name__)

_SHOWN_TRACKS, _SHOWN_SENSORS = 3, 8
# Shares of a track's estimates. Every track starts with no range, and any may be lost once in a silence.
_OFTEN_MISSING, _OFTEN_LOST, _OFTEN_UNRANGED, _FEWEST = 0.15, 0.02, 0.3, 3
_ABSURD_DEG = 28.0  # Persistent error. Sonobuoys and indoor anchors, the worst that we know, show 20 to 25.

_CONVENTIONS = (
    "Check the sensors' positions and biases, whether the file mixes targets, and how its angles count, as "
    f"in {set_option('input.zero', 'east')}, {set_option('input.direction', 'counterclockwise')}, "
    f"{set_option('input.angle_unit', 'radians')} or {set_option('input.declination_deg', 'DEGREES')}"
)
_RANGE = set_option("start.range_m", "METRES")
_MISSING = (
    f"bearings keep missing the track. {_CONVENTIONS}. A linear or towed array needs "
    f"{set_option('sensors.default.mirror', True)}, and unlabelled targets need --associate"
)
_DISAGREE = f"the sensors' lines miss each other by tens of degrees, so the ellipses are wide. {_CONVENTIONS}"
_LOST = (
    f"it is lost again and again. Give its usual speed with {set_option('motion.speed', 'M_PER_S')}, or run "
    "`tracker fit`"
)
_ONE_PLACE = (
    "every bearing came from one place, so the range is only a guess. It takes a second place, or a usual "
    f"range from {_RANGE}"
)
_ONE_OBSERVER = (
    "one observer's path does not fix the range. A moving target needs the observer to turn. If the target "
    f"is still, use {set_option('motion.model', 'still')}, --config telemetry or `tracker locate`"
)
_SHORT_BASELINE = "the bearings so far do not fix the range well. Take more, from further to the side"
_NO_CROSSING = (
    "the sensors' lines do not cross at a clear point, so the range is mostly a guess. If the target is far "
    f"beyond them, give {_RANGE}. {_CONVENTIONS}"
)


class _Record:
    """What one track's estimates have shown."""

    def __init__(self) -> None:
        self.count, self.unranged, self.moved = 0, False, False
        self.flags: Counter[str] = Counter()
        self.outliers: Counter[str] = Counter()
        self.first: tuple[str, float, float] | None = None
        self.alone, self.learned = True, Learned({}, True)

    def add(self, estimate: Estimate) -> None:
        self.count, self.unranged = self.count + 1, "range_unobservable" in estimate.flags
        for flag in estimate.flags:
            self.flags[flag] += 1
        self.learned = estimate.learned or self.learned
        for each in estimate.bearings:
            sensor, x, y = self.first = self.first or (each.sensor, each.x, each.y)
            self.alone &= each.sensor == sensor
            self.moved |= (each.x, each.y) != (x, y)
            if each.outlier:
                self.outliers[each.sensor] += 1

    def troubles(self, is_still: bool) -> Iterator[tuple[str, str, str]]:
        """Each as its name, its evidence, and what to do about it."""
        missing = self._often("sensor_missing", _OFTEN_MISSING)
        if missing:
            worst = "".join(f", most from sensor {name!r}" for name, _ in self.outliers.most_common(1))
            yield "sensor_missing", self._share("sensor_missing") + worst, _MISSING
        elif self._often("reacquired", _OFTEN_LOST):
            yield "reacquired", self._share("reacquired"), _LOST
        if self.unranged and self.flags["range_unobservable"] >= _OFTEN_UNRANGED * self.count:
            of_one = _SHORT_BASELINE if is_still else _ONE_OBSERVER
            cause = _ONE_PLACE if not self.moved else of_one if self.alone else _NO_CROSSING
            yield "range_unobservable", self._share("range_unobservable"), cause
        errors = [each.persistent_deg for each in self.learned.sensors.values()]
        if not missing and len(errors) > 2 and (usual := statistics.median(errors)) > _ABSURD_DEG:
            yield "disagreement", f"{usual:.0f}°", _DISAGREE

    def _often(self, flag: str, share: float) -> bool:
        return self.flags[flag] >= max(share * self.count, _FEWEST)

    def _share(self, flag: str) -> str:
        return f"{self.flags[flag]:,} of {self.count:,} estimates"


class Advice:
    """Watches a replay's final estimates."""

    def __init__(self, config: Config) -> None:
        self.tracks: dict[str, _Record] = defaultdict(_Record)
        self._is_still = config.motion.kind == "still"

    def add(self, estimate: Estimate) -> None:
        self.tracks[estimate.track].add(estimate)

    def report(self) -> None:
        self._report_learned()
        found = defaultdict(list)
        for track, record in self.tracks.items():
            for trouble, evidence, advice in record.troubles(self._is_still):
                found[trouble, advice].append(f"{track!r} ({evidence})")
        for (trouble, advice), tracks in found.items():
            log.warning("Warning: %s on track %s: %s.", trouble, _some(tracks, _SHOWN_TRACKS), advice)

    def _report_learned(self) -> None:
        longest = sorted(self.tracks.items(), key=lambda pair: -pair[1].count)[:_SHOWN_TRACKS]
        for track, record in longest:
            if parts := list(_in_words(record.learned)):
                log.info("Learned for track %r: %s.", track, "; ".join(parts))
        if any(record.learned.sensors and not record.learned.checked for _, record in longest):
            log.info(
                "The persistent errors are mostly a guess: to measure them, three or more sensors must "
                "follow a target for a long way. If you know your sensors, use %s.",
                set_option("sensors.default.sigma_deg", "DEGREES"),
            )


def _in_words(learned: Learned) -> Iterator[str]:
    if learned.scale_m:
        yield f"usual range {float(f'{learned.scale_m:.2g}'):,.9g} m"
    if motion := learned.motion:
        chance, kind = max((getattr(motion, kind), kind) for kind in motion.__struct_fields__)
        yield f"{kind} at the end ({chance:.0%})"
    errors = [
        f"{name!r} {each.white_deg:.2g}° and {each.persistent_deg:.2g}°"
        for name, each in sorted(learned.sensors.items())
    ]
    if errors:
        yield f"white and persistent error of {_some(errors, _SHOWN_SENSORS)}"


def _some(items: list[str], shown: int) -> str:
    return ", ".join(items[:shown]) + (f" and {len(items) - shown} more" if len(items) > shown else "")
