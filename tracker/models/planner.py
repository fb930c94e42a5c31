"""Work out each step's terms, in float64, from the step before and the cloud that it left."""

import math
from collections.abc import Sequence

import numpy as np

from tracker.config import Config
from tracker.config.tracking import Prior
from tracker.filters.model import Array
from tracker.models import guide, regularise, start
from tracker.models.cloud import Cloud
from tracker.models.frames import RECENTRE_M, Look, Place, look_from, turned, unproject
from tracker.models.guide import Beam
from tracker.models.motion import VX, VY, Drift, Dynamics, X, Y, condition
from tracker.models.noise import FORGETFUL, REMEMBERED_SENSORS, Memory, Noise
from tracker.models.sensors import Report
from tracker.models.step import Step, turn_states

_UNGUIDED, _NO_JITTER = np.empty(0, np.float32), np.empty((0, 4), np.float32)


class Planner:
    def __init__(self, config: Config) -> None:
        self.config, self.dynamics = config, Dynamics(config.motion)
        self._noises = {name: Noise(settings) for name, settings in config.sensors.items()}
        self._default_noise = Noise(config.sensor("default"))
        gaussian = {settings.noise for settings in config.sensors.values()} == {"gaussian"}
        textbook = gaussian and config.prior is not None
        self.regularises = not textbook if config.motion.regularise is None else config.motion.regularise
        self.restarts = not textbook if config.start.restart is None else config.start.restart

    def noise(self, sensor: str) -> Noise:
        return self._noises.get(sensor, self._default_noise)

    def beams(self, centre: Place | None, reports: Sequence[Report]) -> list[Beam]:
        return [(look_from(centre, each), self.noise(each.sensor).spread(each.sigma)) for each in reports]

    def from_prior(
        self, prior: Prior, time: float, reports: Sequence[Report], reference: Place | None
    ) -> Step:
        """The first step under a stated prior, whose x and y count from `reference` if there is one."""
        centre, origin = None, (prior.mean.x, prior.mean.y)
        if reference is not None:
            centre, origin = unproject(reference, *origin)[0], (0.0, 0.0)
        position, velocity = start.shared_spreads(prior, self.dynamics)
        step = self._first(time, reports, centre, origin, position, velocity)
        beams = self.beams(centre, reports)
        if guide.worth_guiding(beams, origin, position):
            step.guide = self._guide(beams, origin, max(prior.std.x, prior.std.y))
        return step

    def from_bearings(self, time: float, reports: Sequence[Report], hint_m: float | None) -> Step:
        """A first step spread along the first report. `hint_m` is a likely range from its sensor."""
        centre = reports[0].place if reports[0].geographic else None
        fan = self._fan(centre, reports, hint_m)
        typical_m = 0.0 if fan.flat else math.exp(fan.focus[0] if fan.focus else fan.log_range)
        origin = (
            fan.look.x + typical_m * math.sin(fan.look.angle),
            fan.look.y + typical_m * math.cos(fan.look.angle),
        )
        if centre is not None:
            centre, origin = unproject(centre, *origin)[0], (0.0, 0.0)
            fan = self._fan(centre, reports, hint_m)
        step = self._first(time, reports, centre, origin, 0.0, self.dynamics.speed)
        step.fan = fan
        return step

    def following(self, cloud: Cloud, drift: Drift, time: float, reports: Sequence[Report]) -> Step:
        """The step from a cloud to the next time. Its origin is the predicted position."""
        before, mean, cov, dynamics = cloud.step, cloud.mean, cloud.cov, self.dynamics
        spread, gain, velocity_variance = condition(drift, before.velocity_variance)
        origin = mean[X] + drift.reach * mean[VX], mean[Y] + drift.reach * mean[VY]
        shift = before.origin[0] - origin[0], before.origin[1] - origin[1]

        centre, turn = before.centre, 0.0
        if centre is not None and math.hypot(*origin) > RECENTRE_M:
            centre, turn = unproject(centre, *origin)
            origin, shift = (0.0, 0.0), turned(*shift, turn)
        debt, plan, renewal = 0.0, _NO_JITTER, _renewal(cloud, gain * spread)
        if self.regularises:
            debt = regularise.accrue(before.jitter_debt, cloud.summary.ess, cloud.mass, renewal)
        if debt >= regularise.DUE:
            plan, debt = _jitter_plan(cloud, debt, turn), 0.0

        wander = dynamics.wander(time - before.time) if dynamics.manoeuvring else (0.0, 0.0, 0.0)
        terms = drift.reach, spread, drift.decay, gain, *shift, *wander, dynamics.manoeuvring
        beams, memories = self.beams(centre, reports), dict(before.memories)
        looks = [look for look, _ in beams]
        bearings = self._bearing_terms(time, reports, looks, origin, memories)
        guide_terms, step_m = _UNGUIDED, spread * cloud.speed
        if guide.worth_guiding(beams, origin, step_m):
            guide_terms = self._guide(beams, origin, math.sqrt(step_m**2 + cov[X][X] + cov[Y][Y]))
        noise_dim = (4 if len(guide_terms) else 2 + dynamics.manoeuvring) + (4 if len(plan) else 0)
        return Step(
            time, centre, origin, looks, memories, velocity_variance, debt,
            dynamics.rows + 2 * len(memories), noise_dim,
            np.array(terms, np.float32), bearings, guide_terms, plan, turn, renewal,
        )  # fmt: skip

    def _first(
        self,
        time: float,
        reports: Sequence[Report],
        centre: Place | None,
        origin: Place,
        spread: float,
        speed: float,
    ) -> Step:
        looks = [look_from(centre, report) for report in reports]
        memories: dict[str, Memory] = {}
        bearings = self._bearing_terms(time, reports, looks, origin, memories)
        return Step(
            time, centre, origin, looks, memories, speed * speed, 0.0,
            self.dynamics.rows + 2 * len(memories), start.NOISE_ROWS,
            np.array((0, spread, 1, 0, 0, 0, 0, 0, 0, 0), np.float32), bearings, _UNGUIDED, _NO_JITTER,
        )  # fmt: skip

    def _fan(self, centre: Place | None, reports: Sequence[Report], hint_m: float | None) -> start.Fan:
        sensor = self.noise(reports[0].sensor).settings
        return start.make_fan(
            self.beams(centre, reports), self.config.start, sensor.front_back, sensor.max_range_m, hint_m
        )

    @staticmethod
    def _guide(beams: Sequence[Beam], origin: Place, spread_m: float) -> Array:
        return np.array(guide.guide_terms(guide.crossing(beams, origin, spread_m)[1]), np.float32)

    def _bearing_terms(
        self,
        time: float,
        reports: Sequence[Report],
        looks: Sequence[Look],
        origin: Place,
        memories: dict[str, Memory],
    ) -> Array:
        """One row for each report. Brings `memories` up to date, the most recently heard last."""
        rows = []
        for report, look in zip(reports, looks, strict=True):
            noise = self.noise(report.sensor)
            variance, memory_terms = report.sigma**2, FORGETFUL
            if noise.remembers:
                memory = memories.pop(report.sensor, None)
                if memory is not None:
                    row = memory.row
                elif len(memories) < REMEMBERED_SENSORS:
                    row = self.dynamics.rows + 2 * len(memories)
                else:
                    row = memories.pop(next(iter(memories))).row
                memories[report.sensor], variance, memory_terms = noise.remember(
                    memory, row, time, report.sigma
                )
            rows.append(noise.terms(look, origin, variance) + memory_terms)
        return np.array(rows, np.float32)


def _renewal(cloud: Cloud, velocity_step: float) -> float:
    """The share of the cloud's velocity variance that one step's process noise replaces."""
    variance = max(cloud.cov[VX][VX], cloud.cov[VY][VY])
    return (velocity_step * cloud.speed) ** 2 / variance if variance > 0 else 0.0


def _jitter_plan(cloud: Cloud, debt: float, turn: float) -> Array:
    """The wedge's tip is the latest sensor."""
    (x, y), look, sample = cloud.step.origin, cloud.step.looks[-1], cloud.sample
    if turn:
        sample = sample.copy()
        turn_states(sample, turn)
    mean, sensor = turned(cloud.mean[X] - x, cloud.mean[Y] - y, turn), turned(look.x - x, look.y - y, turn)
    return regularise.make_plan(sample, mean, sensor, math.sqrt(cloud.cov[X][X] + cloud.cov[Y][Y]), debt)
