"""A track's recent scans, and the levels drawn for them.

Scans are drawn lazily and in order, each from the cloud of the one before. Drawing changes nothing that
drawing again would not undo, so asking for an estimate never alters a later result. `advance` does the
drawing. This class keeps the scans in order, and gives it what it needs of Python.
"""

import bisect

from tracker.config import Config
from tracker.filters.level import NO_PARTICLES, Level
from tracker.filters.model import Array
from tracker.filters.schedule import BLOCK_SHARE, SMALLEST_BLOCK
from tracker.filters.smc import SMC
from tracker.filters.step import chunk_count
from tracker.models.cloud import Cloud
from tracker.models.cloud_heights import Heights, summed_rows
from tracker.models.geodesy import unproject
from tracker.models.kinds.shared import range_m
from tracker.models.measuring import Measurement
from tracker.tracking.fallback import ENDLESS
from tracker.tracking.scans import recovery
from tracker.tracking.scans.scan import BY_BANK, BY_SMC, BY_SQMC, PastScan, Scan
from tracker.tracking.step import calibrating, starting
from tracker.tracking.step.advance import advance, error, is_compiled
from tracker.tracking.step.proposal import ALONE, CHUNK_SIZE, FEWEST_SHARED, TrackProposal, jobs
from tracker.tracking.step.state import NEEDS_BLOCK, NEEDS_PLANE, NO_CLOUD
from tracker.tracking.window.ring import ScanRing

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
        self.proposal = TrackProposal(self.state, ALONE)
        self._name, self._config, self._threads = name, config, threads

    def open(self, time: float, engine: str, reason: str, budget: int) -> None:
        """Add a scan after the newest, which is drawn. If the latest ones missed, they get another chance."""
        scans = self.scans
        may_recover = scans and scans[-1].surprised and self.model.motion.learned
        if may_recover and (start := recovery.first_miss(scans)):
            scans[start].alert = True
            self.state.redraw_from(start)
        self._redraw_shed()
        scan = self._append(time, engine, reason, budget)
        if self.in_order and self.bank.schedule.max_particles >= _FEWEST_RELEASED and len(scans) > 2:
            self._pass_memory_on(scan)

    def _redraw_shed(self) -> None:
        """Before a scan is added. The second may then become the oldest, and so the parent of all."""
        if len(self.scans) > 1 and self.scans[1].is_shed:
            self.state.redraw_from(1)

    def scan_at(self, time: float) -> int:
        """The index of the scan at a time that is not after the newest. A new one is inserted if need be."""
        if time == self.scans[-1].time:
            return len(self.scans) - 1
        self.draw()  # Before the window moves on, as it would be had anyone asked for an estimate.
        index = bisect.bisect_left(self.scans, time, key=lambda scan: scan.time)
        if (later := self.scans[index]).time != time:
            self.state.redraw_from(index)
            self._redraw_shed()
            self._append(time, later.engine, later.reason, later.budget)
            self.scans.insert(index, self.scans.pop())
            self.arrange(self.scans + self._spare_scans())
        return index

    def add(self, index: int, measurements: list[Measurement]) -> None:
        """Give a scan one more message. It and the later ones are to be drawn and published again."""
        scans = self.scans
        for measurement in measurements:
            self.read(index, measurement)
        for scan in scans[index:]:
            if scan.published:
                scan.revised, scan.published = True, False
        if self.model.learns and (verdict := calibrating.learn(self.state, index)) != calibrating.AS_DRAWN:
            self._use_hindsight(verdict)

    def _use_hindsight(self, verdict: int) -> None:
        scans, start = self.scans, 0
        if verdict == calibrating.FOUND_SCALE:
            start = max([int(self.settled), *(at for at, scan in enumerate(scans) if scan.restart)])
            scans[start].restart = True
        else:
            self.state.opening = scans[-1].calibration.copy()
        for scan in scans[start:]:  # Earlier scans are drawn with what is known now.
            scan.calibration, scan.is_calibrated, scan.alert = scans[-1].calibration.copy(), True, False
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
            return self._work(proposals)
        job = self.proposal.job = jobs.shared
        job.prepare(self.state, self._threads)
        try:
            return self._work(proposals)
        finally:
            self.proposal.job, job.state = ALONE, None  # type: ignore[assignment]

    def _has_blocks_to_share(self) -> bool:
        """Helpers are woken only then, since they keep their cores busy while they wait."""
        if not self.scans or (self.state.is_current and self.state.is_resting):
            return False
        scan = self.scans[-1]
        largest = min(scan.budget * (BLOCK_SHARE if scan.drawn_by == BY_BANK else 1), self.bank.max_particles)
        return largest >= FEWEST_SHARED and scan.drawn_by != BY_SQMC

    def _work(self, proposals: float) -> int:
        state, done = self.state, 0
        while need := advance(self.proposal, proposals - done):
            done += state.worked
            if need == NEEDS_BLOCK:
                done += self._provide_block(self.scans[state.block_index], state.block_count)
            elif need == NEEDS_PLANE:
                self._provide_plane(self.history.count)
            elif self.earlier and not self.history.count:
                self._draw_from_start()
            else:
                self._start(self.history.count)
        return done + state.worked

    def _provide_block(self, scan: Scan, count: int) -> int:
        """Make room for it, and draw it unless the kernel can. Returns the proposals of a refinement."""
        history, level, by_bank = self.history, scan.level, scan.is_next_block_the_banks
        if by_bank:
            self.bank.make_room(level, count)
        else:
            level.reserve(count, history.model.layout(scan.step))
        level.reserve_chunks(chunk_count(count, CHUNK_SIZE))
        self.reserve_cloud(scan)
        if is_compiled(self.state, scan):
            return 0
        if by_bank:
            self.bank.grow(level, count)
        elif scan.drawn_by == BY_SMC:
            SMC(history.model, count, chain=history).begin(level)
        else:
            from tracker.filters.sqmc import SQMC

            SQMC(history.model, count, scramblings=self.settings.scramblings, chain=history).begin(level)
        return 0 if self.state.is_answering else count

    def _provide_plane(self, index: int) -> None:
        state, scan, centre = self.state, self.scans[index], self.scans[index - 1].step.centre
        if state.recentres and centre is not None:
            centre, scan.step.turn = unproject(centre, state.prediction.x, state.prediction.y)
        scan.place(centre)
        state.is_placed = state.recentres

    def _start(self, index: int) -> None:
        scan, hint_m, again = self.scans[index], None, index > 0 or self.settled
        if index and not scan.restart:
            position, was_ranged = self.cloud(index - 1).position, self.scans[index - 1].health.ranged
            known_m = range_m(scan.step.detections[0], *position) * (was_ranged and not scan.is_calibrated)
            hint_m = starting.crossing_m(self.model, self.scans[: index + 1]) or known_m
        if again or self.model.prior is None:
            starting.start(self.model, self.state, scan, hint_m, again)
        else:
            starting.start_from(self.model.prior, self.state, scan, self.reference)

    def _draw_from_start(self) -> None:
        """Draw the oldest scan as the last of another window, which first runs through those that left."""
        rerun, oldest = Window(self._name, self._config, self._threads), self.scans[0]
        rerun.reference, rerun.bank.max_particles = self.reference, self.bank.max_particles
        for past in (*self.earlier, oldest.past()):
            budget = past.budget
            if budget < ENDLESS:
                budget = min(max(budget // _EARLIER_SHARE, _FEWEST_EARLIER), budget, self.settings.particles)
            # Its level will get no more blocks, so the bank leaves it to SMC.
            scan = rerun._append(past.time, "sqmc" if past.engine == "sqmc" else "smc", "", budget)
            for measurement in past.measurements:
                rerun.read(len(rerun.scans) - 1, measurement)
            scan.restart, scan.moved, scan.is_calibrated = past.restart, past.moved, True
            scan.calibration = (oldest.calibration if past.time == oldest.time else self.state.opening).copy()
            rerun._work(0.0)
            if len(rerun.scans) > 1:
                rerun._drop_oldest()
        oldest.take_drawn(scan)
        self.reserve(oldest)
        self.reserve_cloud(oldest)
        self.arrange(self.scans + self._spare_scans())
        self.history.count, self.history.dropped_ancestors = 1, rerun.history.dropped_ancestors
        self.history.dropped_log_likelihood = rerun.history.dropped_log_likelihood
        self.state.first_proposals += rerun.state.first_proposals

    def limit(self, max_particles: int) -> None:
        self.draw()
        cap = max(min(max_particles, self.settings.max_particles), 1)
        if cap < self.bank.max_particles:
            self.thin(cap, frees_memory=True)
        self.bank.max_particles, self.state.is_current = cap, False

    def packed(self, particles: int | None, sheds: bool) -> tuple[list[Level], list[Array], list[bool]]:
        """As `LevelHistory.packed`, and which levels are shed.

        With `sheds` and the fewest particles, those between the oldest and the newest keep only their sums,
        unless a final or more blocks need them. The next bearing has the window drawn again from its oldest.
        """
        (levels, ancestors), shed = self.history.packed(particles), [scan.is_shed for scan in self.scans]
        for index, level in enumerate(levels[:-1] if sheds and (particles or 0) <= SMALLEST_BLOCK else ()):
            level.sealed = True
            is_needed = not self.scans[index].published or (
                index == len(levels) - 2 and not levels[-1].sealed
            )
            if index and not is_needed:
                level.release()
                level.traced, shed[index] = False, True
        return levels, ancestors, shed

    def thin(self, particles: int, frees_memory: bool) -> None:
        """Resample each level that has more than so many particles: to free memory, or as a checkpoint."""
        self.draw()
        levels, self.history.dropped_ancestors, shed = self.packed(particles, sheds=not frees_memory)
        for scan, level, is_shed in zip(self.scans, levels, shed, strict=True):
            scan.level = level.unpacked(NO_PARTICLES if frees_memory else scan.level.particles)
            scan.is_shed = is_shed
        spare = self._spare_scans()
        for scan in spare if frees_memory else ():
            scan.level.particles = NO_PARTICLES
        self.arrange(self.scans + spare)
        self.state.cloud_serial, self.state.is_current = NO_CLOUD, False

    def cloud(self, index: int = -1) -> Cloud:
        """Of a scan that is drawn, by default the newest. It holds until the window is next used."""
        scan, state = self.scans[index], self.state
        if state.cloud_serial != scan.level.serial and not state.take_cloud(scan):
            scan.level.check_weight()
        return state.cloud

    def published_cloud(self, index: int = -1) -> Cloud:
        """With what only an estimate needs: its heights, and the variance at a fixed lag."""
        cloud, scan = self.cloud(index), self.scans[index]
        if self.settings.variance_lag != "auto":
            cloud = cloud.copy()
            cloud.take_summary(self.history.summary(index))
        cloud.heights = None
        if (height := scan.step.height).row:
            cloud.heights = Heights.of(
                height, scan.level, self.history.summary(index, summed_rows(height)), cloud.sample
            )
        return cloud

    def sample(self, count: int) -> Array:
        """`count` equally weighted particles of the newest scan."""
        return self.scans[-1].level.sample(count, self.cloud().ess)

    @property
    def error(self) -> float:
        """The Monte Carlo error of the newest position, as a share of its spread: 1 before it is drawn."""
        return (
            error(self.state)
            if self.history.count == len(self.scans) and not self.state.is_answering
            else 1.0
        )
