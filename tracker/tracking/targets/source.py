"""All the targets of one source, driven by the verbs of a track.

Bearings wait until `assign`, which gives them out to the targets' tracks. What only a whole scan can show,
that a target had no bearing or is gone, is published when the next time begins.
"""

import math

import numpy as np
from msgspec.structs import replace

from tracker.association.associator import Associator, Outcome
from tracker.config import Config
from tracker.config.intake import on_common_clock
from tracker.config.sources import ConfigLike, as_config
from tracker.errors import BearingError, InputError
from tracker.filters.model import Array
from tracker.messages import Bearing, Estimate
from tracker.models.grid import grid_of
from tracker.models.towing import Towing
from tracker.site.snapshot import Snapshot
from tracker.tracking.fallback import ENDLESS, FEWEST_PARTICLES, Load
from tracker.tracking.protocol import TargetCounts, Tracking
from tracker.tracking.targets import checkpoint
from tracker.tracking.targets.checkpoint import Progress, Saved
from tracker.tracking.targets.summary import warnings_of
from tracker.tracking.targets.target import Assignment, Belief, Target, TargetRecord, TrackStart

_UNLOADED = Load()
# Between two of its own bearings a target is published about this many times at most. The newest estimate is
# then never much older than the source's newest bearing, and the output still grows as the bearings do.
_ESTIMATES_PER_BEARING = 3
_SAME_TARGET = 3.0  # Joint deviations within which a new target takes the name of one that has just gone.
_FEWEST_SAVED = 128  # Particles a level. A track with fewer is worse than a new start from the associator.
_PARTICLES_PER_TENTATIVE = 8  # In a thinned checkpoint, where each takes about as much room.


class Targets(Tracking):
    """Finds and follows the targets in bearings that do not name them.

    Like `Track` it has no I/O and no clock, so the same verbs in the same order give the same bytes.
    """

    associates = True
    falling_back = False  # Each target's track decides that for itself.

    def __init__(self, name: str = "default", config: ConfigLike = None, *, threads: int = 1) -> None:
        self.name, self.config, self._threads = name, _with_motion(as_config(config)), threads
        self._associator, self._progress = Associator(name, self.config), Progress()
        self._targets: dict[int, Target] = {}
        self._in_order, self._towing, self._grid = False, Towing(), grid_of(self.config.input)

    def promise_order(self, fills_levels: bool) -> None:
        """No bearing will be late, and `finish` comes only after a whole time. See `Window.in_order`."""
        self._associator.in_order, self._in_order = True, fills_levels

    def take_site(self, snapshot: Snapshot) -> None:
        """Say which snapshot has corrected the bearings from now on. Those that wait keep the one before."""
        if snapshot is not self._progress.site and snapshot != self._progress.site:
            self.assign()
            self._associator.memory.forgets_biases |= snapshot.revisions != self._progress.site.revisions
        self._progress.site = snapshot

    def observe(self, bearing: Bearing, load: Load = _UNLOADED) -> list[Estimate]:
        """Take a bearing, and return the finals that it makes due.

        A late one inside the window is inserted, and the targets whose bearings change are published again.
        Raises `BearingError`, and changes nothing, if the bearing cannot be used.
        """
        if not (settings := self.config.sensor(bearing.sensor)).enabled:
            return []
        bearing = on_common_clock(bearing, self.config)
        self._associator.admit(placed := self._towing.moved(bearing, settings, self._grid))
        self._towing.remember(bearing, settings, self._grid)
        is_new = self.time is not None and bearing.time > self.time
        finals = self.finish() + self._close_scan() if is_new else []
        self._associator.add(placed)
        self._progress.budget, self._progress.backlog = load.budget, load.backlog
        return finals

    def assign(self) -> None:
        """Give out the bearings that wait. `work`, `estimates` and `finish` begin with this."""
        if not self._associator.is_behind:
            return
        outcomes = list(self._associator.outcomes())
        present = set(outcomes[-1].confirmed["serial"].tolist())
        updates: dict[int, list[tuple[Outcome, Belief]]] = {}
        for outcome in outcomes:
            for row in outcome.confirmed[
                [serial in outcome.claims for serial in outcome.confirmed["serial"].tolist()]
            ]:
                updates.setdefault(int(row["serial"]), []).append((outcome, _belief(row)))
        for serial in sorted(updates.keys() & present - self._targets.keys()):
            self._name(serial, updates[serial][-1][1], present)
        for serial, target in self._targets.items():
            if serial in updates or (
                serial in present
                and target.record.given[-1:]
                and target.record.given[-1].time >= outcomes[0].time
            ):
                self._revise(target, outcomes[0].time, updates.get(serial, []), len(updates))

    def answer(self) -> None:
        """Give out the newest bearings, and draw their first particles."""
        self.assign()
        for target in self._targets.values():
            if target.track is not None:
                target.track.answer()

    def work(self, proposals: float) -> int:
        """Draw whole blocks, each for the target that has had the fewest, until enough or all rest."""
        self.answer()
        done, busy = 0, self._busy()
        while done < proposals and busy:
            target = min(busy, key=lambda each: each.record.worked)
            assert target.track is not None
            count = target.track.work(1 if proposals < math.inf else math.inf)
            done, target.record.worked = done + count, target.record.worked + count
            if target.track.resting:
                busy.remove(target)
        return done

    def estimates(self, changed: bool = False) -> list[Estimate]:
        """Each target's provisional estimate at its newest bearing, or only those that still owe a final."""
        self.assign()
        targets = (each for each in self._targets.values() if each.record.owes or not changed)
        return [estimate for target in targets if (estimate := target.estimate())]

    def finish(self) -> list[Estimate]:
        """The finals still owed. The targets then rest until the next bearing."""
        self.assign()
        finals, self._progress.due = self._progress.due, []
        for target in self._targets.values():
            finals += target.finish()
        return finals + self._close_scan() if self._associator.in_order else finals

    def end(self, time: float | None = None) -> list[Estimate]:
        """The finals still owed, and for each target a last one that says so, at the newest time or later."""
        finals = self.finish() + self._close_scan()
        if self.time is None:
            return finals
        time, beliefs = max(self.time, self.time if time is None else time), self._beliefs()
        newest = {estimate.track: at for at, estimate in enumerate(finals) if estimate.time == time}
        for serial, target in self._targets.items():
            if (at := newest.get(target.record.name)) is not None:
                finals[at] = replace(finals[at], status="ended")
            else:
                last = target.coasted(time, beliefs.get(serial) if time == self.time else None)
                finals += [replace(estimate, status="ended") for estimate in last]
        self._progress.ended += len(self._targets)
        self._targets.clear()
        return finals

    def successor(self) -> "Targets":
        """A source that starts afresh, but gives none of this one's names again."""
        fresh = Targets(self.name, self.config, threads=self._threads)
        fresh._progress = Progress(self._progress.named, self._progress.ended)
        return fresh

    @property
    def counts(self) -> TargetCounts:
        scene, progress = self._associator.beliefs.scene[0], self._progress
        return TargetCounts(
            len(self._targets), int(scene["targets"] - scene["confirmed"]), progress.named, progress.ended,
            int(scene["dropped_tentative"]), int(scene["dropped_confirmed"]),
        )  # fmt: skip

    @property
    def warnings(self) -> dict[str, str]:
        return warnings_of(self, self._associator.beliefs.sensors)

    @property
    def resting(self) -> bool:
        return not self._associator.is_behind and not self._busy()

    @property
    def error(self) -> float:
        """The largest Monte Carlo error of a position that is being refined, as a share of its spread."""
        return max(
            (each.track.error for each in self._targets.values() if each.track and each.record.owes),
            default=0.0,
        )

    @property
    def time(self) -> float | None:
        """The newest observation time."""
        return self._associator.time

    @property
    def oldest_time(self) -> float:
        """A bearing before this is too late."""
        settled = self._associator.memory.settled
        return math.nextafter(settled, math.inf) if settled > -math.inf else settled

    @property
    def first_proposals(self) -> int:
        """How many proposals have gone into first answers, which `work` does not count."""
        return self._progress.first_proposals

    def limit(self, max_particles: int) -> None:
        """Set the cap for each level of each target, up to the config's, and thin the levels above it."""
        self._progress.cap = max_particles
        for target in self._targets.values():
            if target.track is not None:
                target.track.limit(max_particles)

    def thinned(self, particles: int) -> "Targets":
        """What restoring `checkpoint(particles)` gives. Use it in place of this source."""
        return self.restore(self.checkpoint(particles), self.config, threads=self._threads)

    @property
    def memory_bytes(self) -> int:
        tracks = (each.track.memory_bytes for each in self._targets.values() if each.track)
        return self._associator.memory_bytes + sum(tracks)

    @property
    def bytes_per_particle(self) -> int:
        """The most that the targets hold for each unit of the cap."""
        return sum(each.track.bytes_per_particle for each in self._targets.values() if each.track)

    def cloud(self, count: int, target: str | None = None) -> Array | None:
        """(count, 2) positions from the named target, or shared among all. None if it is not held."""
        named = (each for each in self._targets.values() if target in (None, each.record.name))
        tracks = [each.track for each in named if each.track]
        clouds = [track.cloud(-(-count // len(tracks))) for track in tracks]
        return np.stack(clouds, axis=1).reshape(-1, 2)[:count] if clouds else None

    def checkpoint(self, particles: int | None = None) -> bytes:
        """The source as bytes: exact, or thinned to this many particles a level, which its targets share."""
        memory, each = self._associator.memory, particles and particles // max(len(self._targets), 1)
        tentative = None if particles is None else particles // _PARTICLES_PER_TENTATIVE
        memory = replace(memory, base=memory.base.packed(tentative, list(self._targets)))
        whole = each is None or each >= _FEWEST_SAVED
        targets = [
            (target.record, target.track.checkpoint(each) if target.track and whole else None)
            for target in self._targets.values()
        ]
        return checkpoint.dump(Saved(self.name, memory, self._progress, targets, self._towing))

    @classmethod
    def restore(cls, data: bytes, config: ConfigLike = None, *, threads: int = 1) -> "Targets":
        """Carry on from a checkpoint. Raises `InputError` if it is damaged."""
        saved = checkpoint.load(data)
        source = cls(saved.name, config, threads=threads)
        try:
            source._associator = Associator(saved.name, source.config, saved.memory)
        except BearingError as error:
            raise InputError(f"the targets' bearings cannot be used with these settings: {error}") from None
        source._progress, source._towing = saved.progress, saved.towing
        for record, track in saved.targets:
            record.owes &= track is not None
            source._targets[record.serial] = Target(record, saved.name, source.config, threads, track)
        return source

    def _busy(self) -> list[Target]:
        return [
            each
            for each in self._targets.values()
            if each.record.owes and each.track and not each.track.resting
        ]

    def _name(self, serial: int, belief: Belief, present: set[int]) -> None:
        """A late bearing may have the same target grow from another bearing. It then keeps its name."""
        gone = [each for key, each in self._targets.items() if key not in present and each.record.given]
        predecessor = min(
            gone, key=lambda each: _deviations(each.record.given[-1].belief, belief), default=None
        )
        if (
            predecessor is not None
            and _deviations(predecessor.record.given[-1].belief, belief) < _SAME_TARGET
        ):
            self._targets[serial] = self._targets.pop(predecessor.record.serial)
            predecessor.record.serial = serial
        else:
            self._progress.named += 1
            record = TargetRecord(f"{self.name}-{self._progress.named}", serial)
            self._targets[serial] = Target(record, self.name, self.config, self._threads)

    def _revise(
        self, target: Target, since: float, updates: list[tuple[Outcome, Belief]], target_count: int
    ) -> None:
        """Make what a target has been given from this time on agree with the new outcomes."""
        record, progress, serial = target.record, self._progress, target.record.serial
        old = [each for each in record.given if each.time >= since]
        new = [
            Assignment(each.time, [number for number, _ in each.claims[serial]], belief)
            for each, belief in updates
        ]
        same = 0
        while same < min(len(old), len(new)) and old[same].serials == new[same].serials:
            old[same].belief, same = new[same].belief, same + 1
        if same < len(old):
            target.take_back(min(each[same].time for each in (old, new) if same < len(each)))
        budget = progress.budget
        if budget is not None and budget < ENDLESS:
            budget = max(budget // max(target_count, 1), min(budget, 2 * FEWEST_PARTICLES))
        cap = progress.cap or self.config.filter.max_particles
        start = TrackStart(self._associator.memory.origin, cap, self._in_order, progress.site)
        for outcome, belief in updates[same:]:
            progress.due += target.give(outcome, belief, Load(budget, progress.backlog), start)
            progress.first_proposals += target.newly_drawn()
        target.forget_before(self._associator.memory.settled)

    def _beliefs(self) -> dict[int, Belief]:
        return {int(row["serial"]): _belief(row) for row in self._associator.beliefs.confirmed()}

    def _close_scan(self) -> list[Estimate]:
        """Finals for the targets that are gone, and for those without a bearing whose last is growing old."""
        time, finals, associator = self.time, [], self._associator
        if time is None or time == self._progress.closed:
            return []
        self._progress.closed, confirmed = time, associator.beliefs.confirmed()
        rows = {serial: at for at, serial in enumerate(confirmed["serial"].tolist())}
        stale = time - associator.gap_s / (_ESTIMATES_PER_BEARING * len(associator.memory.sensors))
        for serial, target in list(self._targets.items()):
            if serial not in rows:
                finals += self._targets.pop(serial).coasted(time, None)
                self._progress.ended += 1
            elif target.record.published < stale:
                finals += target.coasted(time, _belief(confirmed[rows[serial]]))
        return finals


def _with_motion(config: Config) -> Config:
    """One config can then leave a labelled track to learn its motion, and still help association."""
    own = config.association
    if config.motion.kind != "learned" or own.speed is None:
        return config
    return replace(config, motion=replace(config.motion, speed=own.speed, decay_s=own.decay_s))


def _belief(row: np.void) -> Belief:
    return Belief(float(row["existence"]), row["state"].copy(), row["cov"].copy())


def _deviations(first: Belief, second: Belief) -> float:
    spread = math.sqrt(np.trace(first.cov[:2, :2] + second.cov[:2, :2]))
    return math.dist(first.state[:2], second.state[:2]) / (spread + 1e-30)
