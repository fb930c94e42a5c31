"""A track's recent moments, and the levels drawn for them.

Moments are drawn lazily and in order, each from the cloud of the one before. Drawing changes nothing that
drawing again would not undo, so asking for an estimate never alters a later result.
"""

import math

from tracker.config import Config
from tracker.filters.bank import Bank
from tracker.filters.chain import Chain
from tracker.filters.level import Level
from tracker.filters.smc import SMC
from tracker.models.cloud import Cloud
from tracker.models.frames import Place, look_from
from tracker.models.motion import X, Y
from tracker.models.planner import Planner
from tracker.models.start import crossing_range
from tracker.models.step import BearingsModel, Step
from tracker.tracking.fallback import collapsed
from tracker.tracking.health import Health, find_misses, misses_of
from tracker.tracking.moment import Moment
from tracker.tracking.older_error import hand_down, older_error

_FORGOTTEN_RANGES = 10.0  # A gap that spreads the prediction over this many ranges leaves nothing to keep.
_WIDEST_STEP_M = 1e9  # Beyond this float32 holds no position, even for the textbook model.
_DOUBTFUL_TIMES = 16


class Window:
    """`moments[i]` belongs to `chain.levels[i]`; the moments beyond the levels are not drawn yet."""

    def __init__(self, name: str, config: Config, threads: int) -> None:
        settings = self.settings = config.filter
        self.prior, self.planner, self.model = config.prior, Planner(config), BearingsModel(config)
        self.chain = Chain(
            self.model, seed=settings.seed, name=name, variance_lag=settings.variance_lag, threads=threads
        )
        self.bank = Bank(
            self.model,
            window=settings.window,
            max_particles=settings.max_particles,
            step=settings.step,
            burn_in=settings.burn_in,
            chain=self.chain,
        )
        self.moments: list[Moment] = []
        self.reference: Place | None = None
        self.in_order = False  # A promise of no late bearing and no top-up, so two levels' memory is enough.
        self.drawn = 0  # Proposals in first blocks, which `Bank.work` does not count.
        self._latest: tuple[Level, Cloud] | None = None

    def redraw_from(self, index: int) -> None:
        self.chain.truncate(index)

    def trim(self, count: int) -> None:
        """Keep the newest `count` moments. The oldest of them must have been drawn."""
        excess = len(self.moments) - count
        if excess > 0:
            self.chain.trim(len(self.chain.levels) - excess)
            del self.moments[:excess]

    def thin(self, limit: int) -> None:
        self.chain.thin(limit)
        self._latest = None

    def draw(self) -> None:
        """Give every moment its first particles."""
        while len(self.chain.levels) < len(self.moments):
            index = len(self.chain.levels)
            self._begin(self.moments[index], self._plan(index))

    def refine(self) -> int:
        """One more block. Whichever level gets it, the newest's log likelihood changes."""
        self._latest = None
        return self.bank.work(1)

    def cloud(self, index: int) -> Cloud:
        level, latest = self.chain.levels[index], self._latest
        if latest is None or latest[0] is not level:
            cloud = Cloud.of(level, self.chain.summary(index), self.model.dynamics.manoeuvring)
            cloud.older_error = older_error(self.moments[index], cloud)
            latest = self._latest = level, cloud
        return latest[1]

    def _plan(self, index: int) -> Level:
        """Append the level for a moment, and judge the moment's bearings against the prediction."""
        moment, planner = self.moments[index], self.planner
        time, reports = moment.time, moment.reports
        step: Step | None = None
        health, hint_m, moment.doubt = Health(), moment.hint_m, 0
        moment.older_pull = moment.shares_before = None
        moment.renewal = 1.0
        if index and not moment.restart:
            before, cloud = self.moments[index - 1], self.cloud(index - 1)
            drift, look = planner.dynamics.drift(time - before.time), look_from(cloud.step.centre, reports[0])
            step_m = cloud.speed * math.sqrt(drift.reach**2 * cloud.step.velocity_variance + drift.xx)
            range_m = math.hypot(cloud.mean[X] - look.x, cloud.mean[Y] - look.y)
            reach_m = range_m + math.sqrt(cloud.cov[X][X] + cloud.cov[Y][Y])
            gone = planner.restarts and (before.health.lost or step_m > _FORGOTTEN_RANGES * reach_m)
            if gone or step_m > _WIDEST_STEP_M:
                hint_m = self._crossing_m(index) or (range_m if before.health.sensor is None else None)
            else:
                step, health = planner.following(cloud, drift, time, reports), before.health
                moment.renewal = before.renewal + (step.renewal - before.renewal) / min(health.age, 32)
                moment.misses = find_misses(planner, cloud, drift, reports)
                moment.doubt = (
                    _DOUBTFUL_TIMES
                    if cloud.summary.ess < 16 and collapsed(cloud.summary)
                    else max(before.doubt - 1, 0)
                )
        first, opening = step is None, not (index or self.chain.dropped)
        if step is None and opening and self.prior is not None:
            step, std = planner.from_prior(self.prior, time, reports, self.reference), self.prior.std
            position = *step.origin, std.x**2, 0.0, std.y**2
            moment.misses = misses_of(planner, position, step.centre, reports)
        elif step is None:
            step, moment.misses = planner.from_bearings(time, reports, hint_m), [False] * len(reports)
        moment.health, moment.reacquired = health.after(reports, moment.misses), first and not opening
        if self.in_order and index > 1:
            older, child = self.chain.levels[index - 2 :]
            if older.size and child.size >= self.bank.max_particles:  # Or the child may yet draw from it.
                self.chain.spare = older.release()
        level = self.chain.append(step, restart=first)
        if not first:
            labelled = self.settings.variance_lag == "auto" and moment.engine != "sqmc"
            hand_down(cloud, drift, moment, labelled and level.lanes.renewed)
        return level

    def _crossing_m(self, index: int) -> float | None:
        """How far along this moment's first bearing the latest of each other sensor crosses it."""
        first = self.moments[index].reports[0]
        latest = {report.sensor: report for moment in self.moments[: index + 1] for report in moment.reports}
        others = [report for sensor, report in latest.items() if sensor != first.sensor]
        crossed = crossing_range(
            self.planner.beams(first.place if first.geographic else None, [first, *others])
        )
        return crossed[0] if crossed else None

    def _begin(self, moment: Moment, level: Level) -> None:
        particles = min(moment.budget, self.bank.max_particles)
        if moment.engine == "simcmc":
            self.bank.budget = moment.budget
            self.bank.begin(level)
        elif moment.engine == "smc":
            SMC(self.model, particles, chain=self.chain).begin(level)
        else:
            from tracker.filters.sqmc import SQMC

            SQMC(self.model, particles, scramblings=self.settings.scramblings, chain=self.chain).begin(level)
        self.drawn += level.proposals
