"""One confirmed target: an ordinary track, fed with the bearings that the associator gives it."""

import math
from typing import NamedTuple

import msgspec
import numpy as np
from msgspec.structs import replace

from tracker.association.associator import Outcome
from tracker.association.kernels.records import VX, VY, X, Y, Z
from tracker.config import Config
from tracker.config.tracking import Prior, PriorMean, PriorStd
from tracker.filters.model import Array
from tracker.messages import Estimate, Sighting
from tracker.models.geodesy import Place
from tracker.models.grid import grid_of
from tracker.models.widening import excess, widened
from tracker.site.snapshot import Snapshot
from tracker.tracking.targets.amending import moved, offset
from tracker.tracking.track import Load, Track

# The associator has already used the bearings that a track starts with, so its spread is widened for a prior.
_PRIOR_SPREAD = 2.0
_DIVERGED = 9.0  # Squared deviations from the associator's position, beyond which a track starts again there.


class Belief(NamedTuple):
    """What the associator holds of a target at one time."""

    existence: float
    state: Array
    cov: Array


class TrackStart(NamedTuple):
    """What a new track takes from its source."""

    origin: Place | None
    cap: int
    in_order: bool
    site: Snapshot


class Assignment(msgspec.Struct):
    """The serials of the bearings that a target was given at one time."""

    time: float
    serials: list[int]
    belief: Belief
    biases: dict[str, tuple[float, float]] = {}  # As in an `Outcome`.


class TargetRecord(msgspec.Struct):
    """All of a target but its track's particles."""

    name: str
    serial: int
    given: list[Assignment] = []
    prior: Prior | None = None
    last: Estimate | None = None  # The newest final of its track, in the plane and without amendments.
    published: float = -math.inf  # The time of its newest final, with bearings or without.
    restarted: float | None = None
    owes: bool = False  # Its track has bearings that no final has shown.
    worked: int = 0  # Proposals since its last bearing.


class _PlainTrack(Track):
    """Leaves its estimates in the plane, and can take back its newest scans."""

    def _in_own_frame(self, estimate: Estimate) -> Estimate:
        return estimate

    def _open_window(self, threads: int, *, flat: bool = False) -> None:
        """Its prior is in the frame of its source."""
        prior = self.config.prior
        super()._open_window(threads, flat=flat or (prior is not None and prior.mean.lat is None))

    @property
    def is_stale(self) -> bool:
        """Whether the site has changed the correction of a sensor that it has heard."""
        return bool(self._site.revised)

    def take_back(self, time: float) -> bool:
        """Forget the scans from this time on. False if the scan before them has left the window."""
        if count := sum(scan.time < time for scan in self.window.scans):
            self.window.take_back(count)
        return count > 0


class Target:
    """Its estimates come from its track. The associator's belief adds their existence, and widens them."""

    def __init__(
        self, record: TargetRecord, source: str, config: Config, threads: int, saved: bytes | None = None
    ) -> None:
        self.record, self._source, self._config, self._threads = record, source, config, threads
        self._grid = grid_of(config.input)
        self.track = (
            None if saved is None else _PlainTrack.restore(saved, self._track_config(), threads=threads)
        )

    def take_back(self, time: float) -> None:
        """Undo what it was given from this time on."""
        record = self.record
        record.given = [each for each in record.given if each.time < time]
        if self.track is not None and not self.track.take_back(time):
            self.track, self.record.owes = None, False
        if record.restarted is not None and record.restarted >= time and self.track is not None:
            record.restarted = None

    def give(self, outcome: Outcome, belief: Belief, load: Load, start: TrackStart) -> list[Estimate]:
        """The bearings of a time later than all it has. Returns the finals that this makes due."""
        record, finals = self.record, self.finish()
        time, bearings = outcome.time, outcome.claims[record.serial]
        if self.track is not None:
            self.track.take_site(start.site)
        if self.track is None or self.track.is_stale or self._has_diverged():
            record.restarted = time if record.published > -math.inf else None
            record.prior = _prior(belief, start.origin)
            self.track = _PlainTrack(record.name, self._track_config(), threads=self._threads)
            self.track.window.in_order = start.in_order
            self.track.limit(start.cap)
            self.track.take_site(start.site)
        record.given.append(Assignment(time, [serial for serial, _ in bearings], belief, outcome.biases))
        for _, bearing in bearings:
            finals += map(self._final, self.track.observe(bearing, load))
        self.record.owes, record.worked = True, 0
        return finals

    def newly_drawn(self) -> int:
        """Draw the newest scan. Returns the proposals of first answers since the last call."""
        if self.track is None:
            return 0
        self.track.answer()
        count, self.track.window.state.first_proposals = self.track.first_proposals, 0
        return count

    def forget_before(self, time: float) -> None:
        """Keep what a late bearing can change, and the one before that."""
        given = self.record.given
        while len(given) > 2 and given[2].time <= time:
            del given[0]

    def finish(self) -> list[Estimate]:
        if self.track is None or not self.record.owes:
            return []
        self.record.owes = False
        return [self._final(estimate) for estimate in self.track.finish()]

    def estimate(self) -> Estimate | None:
        return None if self.track is None else self._amended(self.track.estimate())

    def coasted(self, time: float, belief: Belief | None) -> list[Estimate]:
        """A final for a time without bearings. With no belief the target is gone, and stays where it was."""
        record = self.record
        if self.track is not None and (record.last is None or record.last.time != self.track.time):
            record.last = replace(self.track.estimate(), final=True)  # Its later scans were taken back.
        if (last := record.last) is None:
            return []
        then = self._belief_at(last.time)
        if time == last.time:
            return [self._labelled(last, belief)]
        if belief is None or then is None:
            variance = (last.speed**2 + last.cov[2][2] + last.cov[3][3]) * (time - last.time) ** 2 / 2
            estimate = widened(last, variance, 0.0, variance)
        else:
            estimate = moved(last, belief.state - then.state)
            growth = belief.cov - then.cov
            estimate = widened(estimate, *excess(growth[:2, :2]), max(float(growth[Z, Z]), 0.0))
        flags = [flag for flag in last.flags if flag not in ("outlier", "revised")]
        record.published = max(record.published, time)
        estimate = replace(estimate, time=time, bearings=[], flags=[*flags, "coasting"])
        return [self._labelled(estimate, belief)]

    def _final(self, estimate: Estimate) -> Estimate:
        record, amended = self.record, self._amended(estimate)
        record.last = estimate
        record.published = max(record.published, estimate.time)
        return amended

    def _amended(self, estimate: Estimate) -> Estimate:
        record = self.record
        raised = {
            "reacquired": estimate.time == record.restarted,
            "revised": estimate.time <= record.published,
        }
        if flags := [flag for flag, is_raised in raised.items() if is_raised and flag not in estimate.flags]:
            estimate = replace(estimate, flags=estimate.flags + flags)
        biases = next((each.biases for each in reversed(record.given) if each.time == estimate.time), {})
        if any(map(any, biases.values())):
            estimate = replace(
                estimate,
                bearings=[_less(each, *biases.get(each.sensor, (0.0, 0.0))) for each in estimate.bearings],
            )
        return self._labelled(estimate, self._belief_at(estimate.time) or record.given[0].belief)

    def _labelled(self, estimate: Estimate, belief: Belief | None) -> Estimate:
        """A track takes its bearings as certain. Its ellipse must also hold the associator's mixture."""
        if belief is not None:
            apart = offset(estimate, belief.state)
            own = np.array(estimate.cov)[:2, :2]
            estimate = widened(estimate, *excess(belief.cov[:2, :2] + np.outer(apart, apart) - own))
        existence, status = (0.0, "ended") if belief is None else (belief.existence, "confirmed")
        estimate = replace(estimate, source=self._source, existence=existence, status=status)
        return self._grid.publish(estimate) if self._grid else estimate

    def _belief_at(self, time: float) -> Belief | None:
        return next((each.belief for each in reversed(self.record.given) if each.time == time), None)

    def _has_diverged(self) -> bool:
        """The associator keeps rival explanations alive, and may turn to one that the track was not given."""
        last = self.record.last
        if last is None or (belief := self._belief_at(last.time)) is None:
            return False
        (east, north), ((xx, xy), (_, yy)) = offset(last, belief.state).tolist(), belief.cov[:2, :2].tolist()
        return yy * east**2 - 2 * xy * east * north + xx * north**2 > _DIVERGED * (xx * yy - xy**2)

    def _track_config(self) -> Config:
        """A stated prior would otherwise switch off regularisation, and a lost track is restarted here."""
        config = self._config
        motion = replace(config.motion, regularise=config.motion.regularise is not False)
        # Its source has already moved the bearings of towed sensors.
        sensors = {name: replace(each, astern_m=0.0) for name, each in config.sensors.items()}
        return replace(
            config,
            sensors=sensors,
            prior=self.record.prior,
            motion=motion,
            start=replace(config.start, restart=False),
        )


def _less(seen: Sighting, bias_deg: float, bias_elevation_deg: float) -> Sighting:
    """Say what the associator took from it, so that the site can put that back."""
    raised_deg = None if seen.elevation_deg is None else bias_elevation_deg or None
    return replace(seen, less_deg=bias_deg or None, less_elevation_deg=raised_deg)


def _prior(belief: Belief, origin: Place | None) -> Prior:
    rows = [X, Y, VX, VY]
    spreads = _PRIOR_SPREAD * np.sqrt(belief.cov.diagonal()[rows].clip(0))
    x, y, vx, vy = belief.state[rows].tolist()
    return Prior(PriorMean(x, y, vx, vy, *origin or (None, None)), PriorStd(*spreads.tolist()))
