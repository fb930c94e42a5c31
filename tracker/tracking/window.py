"""A track's recent scans, and the levels drawn for them.

Scans are drawn lazily and in order, each from the cloud of the one before. Drawing changes nothing that
drawing again would not undo, so asking for an estimate never alters a later result.
"""

import bisect
import math

from msgspec.structs import astuple, replace

from tracker.config import Config
from tracker.filters.bank import Bank
from tracker.filters.history import LevelHistory
from tracker.filters.level import Level
from tracker.filters.model import Array
from tracker.filters.smc import SMC
from tracker.models.climbing import ROWS as HEIGHT_ROWS
from tracker.models.cloud import Cloud
from tracker.models.geodesy import Place
from tracker.models.height.cloud import Heights, summed_rows
from tracker.models.measurements.measurement import Measurement
from tracker.models.measurements.noise import REMEMBERED_SENSORS
from tracker.models.motion import X, Y
from tracker.models.step import TrackingModel
from tracker.tracking import recovery
from tracker.tracking.calibrating import share_hindsight
from tracker.tracking.fallback import ENDLESS
from tracker.tracking.planning import Plan, Planner
from tracker.tracking.scan import Scan
from tracker.tracking.variance_carryover import carried_error, hand_down

_FEWEST_AT_REST = 8192  # Fewer particles than this cannot show that `precision` is met.
_YOUNG_SCANS = 48  # By then the white errors are known to a fifth, and a redraw still takes milliseconds.
_EARLIER_SHARE, _FEWEST_EARLIER = 4, 512  # Live, scans that have left the window get a quarter of a budget.


class Window:
    """`scans[i]` belongs to `history.levels[i]`; the scans beyond the levels are not drawn yet.

    `in_order` is a caller's promise that it fills each level before the next scan, and that nothing is drawn
    again but the newest scan or from a restart. Older levels then give up their memory.
    """

    def __init__(self, name: str, config: Config, threads: int) -> None:
        settings = self.settings = config.filter
        self.planner, model = Planner(config), TrackingModel()
        self.history = LevelHistory(model, settings.seed, name, settings.variance_lag, threads)
        self.bank = Bank(
            model, window=settings.window, max_particles=settings.max_particles,
            step=settings.step, burn_in=settings.burn_in, chain=self.history,
        )  # fmt: skip
        self.scans: list[Scan] = []
        self.earlier: list[Scan] = []  # While a track that learns is young: all the scans that have left.
        self.reference: Place | None = None  # Where a geographic track's x and y count from.
        self.in_order = False
        self.first_proposals = 0  # Those in first blocks, which `Bank.work` does not count.
        self._latest: tuple[Level, Cloud] | None = None

    @property
    def settled(self) -> bool:
        """Whether scans have left the window. Its oldest is then only a parent, and cannot be drawn again."""
        return self.history.dropped > 0

    @property
    def oldest_time(self) -> float:
        """A measurement before this is too late."""
        return math.nextafter(self.scans[0].time, math.inf) if self.settled else -math.inf

    @property
    def young(self) -> bool:
        """Whether the track can still be drawn again from its start, with what it has learned since."""
        whole = len(self.earlier) == self.history.dropped
        return (
            whole and len(self.earlier) + len(self.scans) <= _YOUNG_SCANS and self.planner.calibrator.active
        )

    def open(self, scan: Scan) -> None:
        """Add a scan after the newest, which is drawn. If the latest ones missed, they get another chance."""
        if self.planner.model.motion.regimes and (start := recovery.first_miss(self.scans)):
            self.scans[start].alert = True
            self.redraw_from(start)
        self.scans.append(scan)

    def scan_at(self, time: float) -> int:
        """The index of the scan at a time that is not after the newest. A new one is inserted if need be."""
        if time < self.scans[-1].time:
            self.draw()  # Before the window moves on, as it would be had anyone asked for an estimate.
        index = bisect.bisect_left(self.scans, time, key=lambda scan: scan.time)
        if (later := self.scans[index]).time != time:
            self.scans.insert(index, Scan(time, [], later.engine, later.reason, later.budget))
        return index

    def add(self, index: int, measurement: Measurement) -> None:
        """Give a scan one more measurement. It and the later ones are to be drawn and published again."""
        self.scans[index].measurements.append(measurement)
        for scan in self.scans[index:]:
            scan.revised, scan.published = scan.revised or scan.published, False
        self.redraw_from(index)
        if self.planner.calibrator.active:
            self._learn(index, measurement)

    def _learn(self, index: int, measurement: Measurement) -> None:
        """Calibrate the scans from `index` on. What they show may call for drawing older ones again."""
        calibrator, scans = self.planner.calibrator, self.scans
        before = next((scan.calibration for scan in reversed(scans) if scan.calibration), None)
        calibrator.learn(scans, index, measurement, self.reference)
        first, latest = (self.earlier or scans)[0].calibration, scans[-1].calibration
        if before is None or first is None or latest is None:
            return
        if self.young and calibrator.has_moved_on(first, latest):
            share_hindsight([*self.earlier, *scans], latest)
            self.redraw_from(0)
        elif not self.young and calibrator.has_found_scale(before, latest):
            start = max([int(self.settled), *(at for at, scan in enumerate(scans) if scan.restart)])
            share_hindsight(scans[start:], latest)
            scans[start].restart = True
            self.redraw_from(start)

    def redraw_from(self, index: int) -> None:
        self.history.truncate(index)

    def is_drawn(self, index: int) -> bool:
        return index < len(self.history.levels)

    def trim(self, count: int) -> None:
        """Drop the oldest `count` scans. The next must have been drawn."""
        leaving = (replace(scan, learner=None, elevations=None) for scan in self.scans[:count])
        self.earlier = [*self.earlier, *leaving] if self.young else []
        self.history.trim(len(self.history.levels) - count)
        del self.scans[:count]

    def draw(self) -> None:
        """Give every scan its first particles."""
        if self.earlier and not self.history.levels:
            self._draw_earlier()
        while len(self.history.levels) < len(self.scans):
            self._draw_next()

    def _draw_earlier(self) -> None:
        """Run from the track's start up to the window's oldest scan, two levels at a time."""
        history, later, self.scans = self.history, self.scans, []
        history.dropped, history.dropped_log_likelihood, history.dropped_ancestors = 0, 0.0, []
        for scan in [*self.earlier, later[0]]:
            self.scans = [*self.scans[-1:], scan]
            self._draw_next(for_good=True)
            history.trim(1)
        self.scans = later

    def _draw_next(self, for_good: bool = False) -> None:
        scan = self.scans[index := len(self.history.levels)]
        step, scan.findings, prediction = astuple(self._plan(index))
        self._free_memory()
        level = self.history.append(step, restart=prediction is None)
        lag_shortens = (
            level.label_ages.renewed and self.settings.variance_lag == "auto" and scan.engine != "sqmc"
        )
        scan.carryover = None if prediction is None else hand_down(prediction, step, lag_shortens)
        self._begin(scan, level, for_good)

    def refine(self) -> int:
        """One more block. Whichever level gets it, the newest's log likelihood changes."""
        self._latest = None
        return self.bank.work(1)

    def limit(self, max_particles: int) -> None:
        self.draw()
        cap = max(min(max_particles, self.settings.max_particles), 1)
        if cap < self.bank.max_particles:
            self.history.thin(cap)
        self.bank.max_particles, self._latest = cap, None

    def cloud(self, index: int = -1) -> Cloud:
        """Of a scan that is drawn, by default the newest."""
        level, carryover = self.history.levels[index], self.scans[index].carryover
        if self._latest is None or self._latest[0] is not level:
            cloud = Cloud.of(level, self.history.summary(index))
            if (height := cloud.step.height) is not None:
                summary = self.history.summary(index, summed_rows(height))
                cloud.heights = Heights.of(height, level, summary, cloud.sample)
            if carryover is not None:
                cloud.carried_error = carried_error(*carryover, cloud.summary.mc_var, cloud.cov)
            self._latest = level, cloud
        return self._latest[1]

    def sample(self, count: int) -> Array:
        """`count` equally weighted particles of the newest scan."""
        return self.bank.newest.sample(count, self.cloud().summary.ess)

    def proposals(self, index: int) -> list[int]:
        """How many each level has had, in the window that ends at this scan."""
        return [
            level.proposals
            for level in self.history.levels[max(index + 1 - self.settings.window, 0) : index + 1]
        ]

    def error(self) -> float:
        """The Monte Carlo error of the newest position, as a share of its posterior spread."""
        self.draw()
        _, cov, mc_var, ess, _ = self.bank.newest.moments()
        shares = (mc_var[axis] / cov[axis, axis] for axis in (X, Y) if cov[axis, axis] > 0)
        floor = 0.25 / ess  # A few families can agree by chance.
        return math.sqrt(max((*shares, floor)))

    def is_done(self) -> bool:
        """Whether the newest scan can take no more work, or needs none."""
        self.draw()
        if self.scans[-1].engine != "simcmc" or self.bank.full:
            return True
        precision = self.settings.precision
        return precision > 0 and self.bank.newest.size >= _FEWEST_AT_REST and self.error() <= precision

    def memory_bytes(self) -> int:
        return self.history.memory_bytes

    def bytes_per_particle(self) -> int:
        """A level has a weight, a label, an ancestor and up to two places in its pool besides its rows."""
        heard = [self.planner.inputs(scan) for scan in self.scans]
        kept = {
            each.sensor
            for inputs in heard
            for each, noise in zip(inputs.measurements, inputs.noises, strict=True)
            if noise.is_remembered
        }
        rows, lag = (
            self.planner.model.motion.rows + 2 * min(len(kept), REMEMBERED_SENSORS),
            self.settings.variance_lag,
        )
        raised = {sight.sensor for inputs in heard for sight in inputs.sights}
        drawn = [height.rows for level in self.history.levels if (height := level.observation.height)]
        rows += max([*drawn, HEIGHT_ROWS + 2 * min(len(raised), REMEMBERED_SENSORS) if raised else 0])
        return 4 * ((self.settings.window + 1) * (rows + 5) + (0 if lag == "auto" else lag))

    def _plan(self, index: int) -> Plan:
        if not (index or self.settled):
            return self.planner.open(self.scans[0], self.reference)
        if not index or self.scans[index].restart:
            return self.planner.restart(self.scans[index])
        return self.planner.follow(self.scans[: index + 1], self.cloud(index - 1))

    def _free_memory(self) -> None:
        """A full level that did not miss needs its parent no more, except for a fixed lag's ancestors."""
        if self.in_order and self.settings.variance_lag == "auto" and len(self.history.levels) > 1:
            parent, child = self.history.levels[-2:]
            scan = self.scans[len(self.history.levels) - 1]
            missed = self.planner.model.motion.regimes and recovery.missed(scan)
            if min(parent.size, child.size) >= self.bank.max_particles and not missed:
                self.history.spare = parent.release()

    def _begin(self, scan: Scan, level: Level, for_good: bool) -> None:
        """A level that is drawn `for_good` will get no more blocks, so the bank leaves it to SMC."""
        history, particles = self.history, min(scan.budget, self.bank.max_particles)
        if for_good and scan.budget < ENDLESS:
            particles = min(
                max(scan.budget // _EARLIER_SHARE, _FEWEST_EARLIER), particles, self.settings.particles
            )
        if scan.engine == "simcmc" and not for_good:
            self.bank.budget = scan.budget
            self.bank.begin(level)
        elif scan.engine != "sqmc":
            SMC(history.model, particles, chain=history).begin(level)
        else:
            from tracker.filters.sqmc import SQMC

            SQMC(history.model, particles, scramblings=self.settings.scramblings, chain=history).begin(level)
        self.first_proposals += level.proposals
