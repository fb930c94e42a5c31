"""A track's recent scans, and the levels drawn for them.

Scans are drawn lazily and in order, each from the cloud of the one before. Drawing changes nothing that
drawing again would not undo, so asking for an estimate never alters a later result. `stepping` does the usual
drawing. This class keeps the scans in order, and draws whatever is rare.
"""

import bisect

import numpy as np

from tracker.compiling.arrays import aligned
from tracker.config import Config
from tracker.filters.level import NO_PARTICLES
from tracker.filters.model import Array
from tracker.filters.schedule import BLOCK_SHARE
from tracker.filters.smc import SMC
from tracker.models.cloud import Cloud, sample_size
from tracker.models.height.cloud import Heights, summed_rows
from tracker.models.measurements.measurement import Measurement
from tracker.tracking import calibrating, recovery, stepping
from tracker.tracking.blocks import ALONE, FEWEST_SHARED, Job, jobs, step_chunks
from tracker.tracking.fallback import ENDLESS
from tracker.tracking.planning import Planner
from tracker.tracking.scan import BY_BANK, BY_SMC, BY_SQMC, PastScan, Scan
from tracker.tracking.scan_ring import ScanRing
from tracker.tracking.stepping import advance
from tracker.tracking.window_state import NO_CLOUD

_EARLIER_SHARE, _FEWEST_EARLIER = 4, 512  # Live, scans that have left the window get a quarter of a budget.
_FEWEST_RELEASED = 4096  # Smaller levels all fit the second cache, so passing their memory on gains nothing.


class Window(ScanRing):
    """It takes measurements in any order, and draws when asked to.

    `in_order` is a caller's promise that it fills each level before the next scan, and that nothing is drawn
    again but the newest scan or from a restart. Older levels then give up their memory.
    """

    def __init__(self, name: str, config: Config, threads: int) -> None:
        super().__init__(name, config, threads)
        self.earlier: list[PastScan] = []  # While a track that learns is young: all the scans that have left.
        self.in_order = False
        self._planner, self._threads = Planner(self.model, self.state), threads

    def open(self, time: float, engine: str, reason: str, budget: int) -> None:
        """Add a scan after the newest, which is drawn. If the latest ones missed, they get another chance."""
        scans = self.scans
        may_recover = scans and scans[-1].surprised and self.model.motion.learned
        if may_recover and (start := recovery.first_miss(scans)):
            scans[start].alert = True
            self.state.redraw_from(start)
        scan = self._append(time, engine, reason, budget)
        if self.in_order and self.bank.schedule.max_particles >= _FEWEST_RELEASED and len(scans) > 2:
            self._pass_memory_on(scan)

    def scan_at(self, time: float) -> int:
        """The index of the scan at a time that is not after the newest. A new one is inserted if need be."""
        if time == self.scans[-1].time:
            return len(self.scans) - 1
        self.draw()  # Before the window moves on, as it would be had anyone asked for an estimate.
        index = bisect.bisect_left(self.scans, time, key=lambda scan: scan.time)
        if (later := self.scans[index]).time != time:
            self.state.redraw_from(index)
            self._append(time, later.engine, later.reason, later.budget)
            self.scans.insert(index, self.scans.pop())
            self.arrange(self.scans + self._spare_scans())
        return index

    def add(self, index: int, measurement: Measurement) -> None:
        """Give a scan one more measurement. It and the later ones are to be drawn and published again."""
        scans = self.scans
        self.read(index, measurement)
        for scan in scans[index:]:
            if scan.published:
                scan.revised, scan.published = True, False
        if not self.model.learns:
            return
        if 0 < index == len(scans) - 1 and not (
            measurement.elevation or scan.elevations or scans[-2].elevations
        ):
            verdict = calibrating.learn_newest(self.state)
        else:
            verdict = calibrating.learn_and_review(self.model, self.state, scans, index)
        if verdict != calibrating.AS_DRAWN:
            self._use_hindsight(verdict)

    def _use_hindsight(self, verdict: int) -> None:
        scans, start = self.scans, 0
        if verdict == calibrating.FOUND_SCALE:
            start = max([int(self.settled), *(at for at, scan in enumerate(scans) if scan.restart)])
            scans[start].restart = True
        else:
            self.state.opening = scans[-1].calibration.copy()
        calibrating.share_hindsight(scans[start:], scans[-1].calibration)
        self.state.redraw_from(start)

    def take_back(self, count: int) -> None:
        """Forget all but the oldest `count` scans."""
        self.draw()  # As it would be had anyone asked for an estimate.
        self.state.redraw_from(count)
        del self.scans[count:]
        self.state.count = count

    def trim(self) -> None:
        """Drop the oldest scan. The next must have been drawn."""
        state = self.state
        if state.is_whole:
            state.is_whole = state.is_young
            self.earlier = [*self.earlier, self.scans[0].past()] if state.is_whole else []
            if not self.settled:
                state.opening = self.scans[0].calibration.copy()
        self._drop_oldest()

    def draw(self) -> None:
        """Give every scan its first particles."""
        if not self.state.is_current:
            self.work(0.0)

    def work(self, proposals: float) -> int:
        """`draw`, and then draw whole blocks until there are at least this many proposals or it is done."""
        if self._threads == 1 or not self._has_blocks_to_share():
            return self._work(proposals, ALONE)
        (job := jobs.shared).prepare(self.state, self._threads)
        try:
            return self._work(proposals, job)
        finally:
            job.state = None  # type: ignore[assignment]

    def _has_blocks_to_share(self) -> bool:
        """Helpers are woken only then, since they keep their cores busy while they wait."""
        if not self.scans or (self.state.is_current and self.state.is_resting):
            return False
        scan = self.scans[-1]
        largest = min(scan.budget * (BLOCK_SHARE if scan.drawn_by == BY_BANK else 1), self.bank.max_particles)
        return largest >= FEWEST_SHARED and scan.drawn_by != BY_SQMC and not scan.step.height_rows

    def _work(self, proposals: float, job: Job) -> int:
        state, done = self.state, 0
        while need := advance(state, proposals - done, job):
            done += state.worked
            if need == stepping.NEEDS_ROOM:
                self._make_room(self.scans[state.cramped_index], state.cramped_count)
            elif need == stepping.NEEDS_BLOCK:
                done += self.bank.work(1)
            elif need == stepping.NEEDS_ANSWER:
                self._answer(self.scans[self.history.count - 1])
            elif self.earlier and not self.history.count:
                self._draw_earlier()
            else:
                self._plan(self.history.count)
        return done + state.worked

    def _make_room(self, scan: Scan, count: int) -> None:
        level = scan.level
        if scan.is_next_block_the_banks:
            self.bank.make_room(level, count)
        else:
            level.reserve(count, self.history.model.layout(scan.step))
        level.reserve_chunks(step_chunks(count))

    def _plan(self, index: int) -> None:
        scan, follows = self.scans[index], False
        if not (index or self.settled):
            self._planner.open(scan, self.reference)
        elif not index or scan.restart:
            self._planner.start(scan)
        else:
            follows = self._planner.follow(self.scans[: index + 1], self.cloud(index - 1))
        stepping.open_level(self.state, not follows)

    def _answer(self, scan: Scan) -> None:
        history, level, particles = self.history, scan.level, min(scan.budget, self.bank.max_particles)
        if scan.drawn_by == BY_SQMC:
            from tracker.filters.sqmc import SQMC

            SQMC(history.model, particles, scramblings=self.settings.scramblings, chain=history).begin(level)
        elif scan.drawn_by == BY_SMC:
            SMC(history.model, particles, chain=history).begin(level)
        else:
            self.bank.begin(level)
        self.state.is_answering = False
        self.state.first_proposals += level.proposals

    def _draw_earlier(self) -> None:
        """Run from the track's start up to the window's oldest scan, two levels at a time."""
        history, state = self.history, self.state
        earlier, later, spare = self.earlier, self.scans, self._spare_scans()
        history.dropped, history.dropped_log_likelihood, history.dropped_ancestors = 0, 0.0, []
        self.scans, self.earlier, state.count, state.cloud_serial = [], [], 0, NO_CLOUD
        self.arrange([])
        for past in earlier:
            scan = self._append(past.time, past.engine, "", past.budget)
            for measurement in past.measurements:
                self.read(len(self.scans) - 1, measurement)
            scan.restart, scan.moved = past.restart, past.moved
            scan.calibration, scan.is_calibrated = state.opening, True
            self._draw_for_good(scan)
        self.scans.append(later[0])
        self.arrange(self.scans)
        state.count += 1
        self._draw_for_good(later[0])
        self.scans, self.earlier, state.count = later, earlier, len(later)
        self.arrange(later + spare)

    def _draw_for_good(self, scan: Scan) -> None:
        """Its level will get no more blocks, so the bank leaves it to SMC."""
        drawn_by, budget = scan.drawn_by, scan.budget
        scan.drawn_by = BY_SQMC if drawn_by == BY_SQMC else BY_SMC
        if budget < ENDLESS:
            scan.budget = min(max(budget // _EARLIER_SHARE, _FEWEST_EARLIER), budget, self.settings.particles)
        self._work(0.0, ALONE)
        scan.drawn_by, scan.budget, self.state.is_current = drawn_by, budget, False
        if len(self.scans) > 1:
            self._drop_oldest()

    def limit(self, max_particles: int) -> None:
        self.draw()
        cap = max(min(max_particles, self.settings.max_particles), 1)
        if cap < self.bank.max_particles:
            self.thin(cap, frees_memory=True)
        self.bank.max_particles, self.state.is_current = cap, False

    def thin(self, particles: int, frees_memory: bool) -> None:
        """Resample each level that has more than so many particles."""
        self.draw()
        levels, self.history.dropped_ancestors = self.history.packed(particles)
        for scan, level in zip(self.scans, levels, strict=True):
            scan.level = level.unpacked(NO_PARTICLES if frees_memory else scan.level.particles)
        spare = self._spare_scans()
        for scan in spare if frees_memory else ():
            scan.level.particles = NO_PARTICLES
        self.arrange(self.scans + spare)
        self.state.cloud_serial, self.state.is_current = NO_CLOUD, False

    def cloud(self, index: int = -1) -> Cloud:
        """Of a scan that is drawn, by default the newest. It holds until the window is next used."""
        state, scan = self.state, self.scans[index]
        cloud, level = state.cloud, scan.level
        if state.cloud_serial != level.serial:
            level.check_weight()
            if len(cloud.room) < (needed := len(level.particles.states) * sample_size(level)):
                cloud.room = aligned((needed,), np.float32)
            cloud.take_level(self.history, level)
            if self.settings.variance_lag != "auto":
                cloud.take_summary(self.history.summary(index))
            stepping.complete_cloud(state, scan)
        if not state.has_heights:
            cloud.step, cloud.heights, state.has_heights = scan.step, None, True
            if (height := scan.step.height) is not None:
                cloud.heights = Heights.of(
                    height, level, self.history.summary(index, summed_rows(height)), cloud.sample
                )
        return cloud

    def sample(self, count: int) -> Array:
        """`count` equally weighted particles of the newest scan."""
        return self.scans[-1].level.sample(count, self.cloud().ess)

    def error(self) -> float:
        """The Monte Carlo error of the newest position, as a share of its posterior spread."""
        self.draw()
        return stepping.error(self.state)
