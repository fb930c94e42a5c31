"""Seeded streams of bearings, with their truth and a config that matches them.

    scenario = stations(seed=1, sensors=3, length=200)
    scenario.config, scenario.bearings, scenario.truth

Every scenario takes the keys of `Plan`. `scenario.stream()` is lazy, and endless when `length` is None.
"""

import heapq
import itertools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from sim.targets import DriftingTarget, PatrollingTarget, Target
from tracker.config import Config, config_from_tables, load_config, shipped_configs
from tracker.errors import InputError
from tracker.formats.read.truth import TruthPoint, TruthTrack, truth_tracks
from tracker.messages import Bearing

ARRIVALS = ("paper", "poisson", "regular", "bursts", "surges")
KNOT = 1852 / 3600
_PAPER_RATE = 7 / 16  # In 4 s: one sure bearing, and three chances of a quarter.

Position = tuple[float, float]


@dataclass(frozen=True)
class Plan:
    """What can be set in every scenario."""

    seed: int = 0
    sensors: int = 1
    tracks: int = 1
    length: int | None = 100
    """Observation times of each track; None never ends."""
    arrivals: str = "poisson"
    rate: float = 1.0
    """Mean observation times a second, for each track."""
    together: bool = True
    """Whether every sensor reports at each time, or one chosen at random."""
    sigma_deg: float = 0.573
    outlier_rate: float = 0.0
    """The share of bearings that point anywhere."""

    def __post_init__(self) -> None:
        if self.arrivals not in ARRIVALS:
            raise InputError(f"arrivals is {self.arrivals!r}, not one of {', '.join(ARRIVALS)}")
        if self.sensors < 1 or self.tracks < 1 or not 0 < self.rate < math.inf:
            raise InputError("sensors, tracks and rate must be above zero")


@dataclass(frozen=True)
class Scenario:
    """A simulated world. Reading it twice gives the same stream."""

    plan: Plan
    config: Config
    new_target: Callable[[np.random.Generator], Target]
    sensors_at: Callable[[float], Mapping[str, Position]]

    def stream(self) -> Iterator[tuple[Bearing, TruthPoint]]:
        """Each bearing in time order, from time 0, with where its target was."""
        tracks = (self._track(index) for index in range(self.plan.tracks))
        return heapq.merge(*tracks, key=lambda pair: pair[0].time)

    @cached_property
    def bearings(self) -> list[Bearing]:
        return [bearing for bearing, _ in self._whole]

    @cached_property
    def truth_points(self) -> list[TruthPoint]:
        """One for each track and observation time, with the velocity."""
        return list(dict.fromkeys(point for _, point in self._whole))

    @cached_property
    def truth(self) -> dict[str, TruthTrack]:
        return truth_tracks(self.truth_points)

    @cached_property
    def _whole(self) -> list[tuple[Bearing, TruthPoint]]:
        if self.plan.length is None:
            raise InputError("this scenario never ends; give it a length, or use stream()")
        return list(self.stream())

    def _track(self, index: int) -> Iterator[tuple[Bearing, TruthPoint]]:
        plan = self.plan
        name = "default" if plan.tracks == 1 else f"target{index + 1}"
        # With a generator each, another sensor or more noise leaves the times and the path as they were.
        clock, motion, noise = np.random.default_rng([plan.seed, index]).spawn(3)
        target = self.new_target(motion)
        previous = 0.0
        for time in itertools.islice(arrival_times(plan.arrivals, plan.rate, clock), plan.length):
            target.advance(time - previous)
            previous = time
            x, y, vx, vy = target.state.tolist()
            point = TruthPoint(time, x, y, vx, vy, track=name)
            sensors = list(self.sensors_at(time).items())
            for sensor, (east, north) in (
                sensors if plan.together else [sensors[noise.integers(len(sensors))]]
            ):
                exact_deg = math.degrees(math.atan2(x - east, y - north))
                angle_deg = measured_deg(exact_deg, plan.sigma_deg, plan.outlier_rate, noise)
                yield Bearing(time, angle_deg, sensor, east, north, track=name), point


def arrival_times(kind: str, rate: float, random: np.random.Generator) -> Iterator[float]:
    """Endless distinct times from 0, `rate` a second on average."""
    time = 0.0
    for tick in itertools.count():
        if kind == "regular":
            yield tick / rate
        elif kind == "paper":
            if tick % 4 == 0 or random.random() < 0.25:
                yield tick * _PAPER_RATE / rate
        elif kind == "surges":
            # Poisson times, but now and then a dozen come almost at once.
            for gap in [0.03] * 12 * (random.random() < 0.03) + [random.exponential(1.3492)]:
                yield time
                time = max(time + gap / rate, math.nextafter(time, math.inf))
        else:
            yield time
            # A burst of about ten times is five times as dense as the mean, and a silence makes up for it.
            mean_gap = 1.0 if kind == "poisson" else 8.2 if random.random() < 0.1 else 0.2
            time = max(time + random.exponential(mean_gap / rate), math.nextafter(time, math.inf))


def paper(seed: int = 0, **changes: Any) -> Scenario:
    """Brockwell, Del Moral and Doucet, section 4.3: a bearing every 4 s, and in a quarter of the others."""
    return _on_paper_model(replace(Plan(seed, arrivals="paper", rate=_PAPER_RATE), **changes))


def stations(seed: int = 0, **changes: Any) -> Scenario:
    """The paper's target among fixed stations, two by default, that report at Poisson times."""
    return _on_paper_model(replace(Plan(seed, sensors=2), **changes))


def observer(seed: int = 0, **changes: Any) -> Scenario:
    """A 5-knot observer that turns once, and a 4-knot target 5 km away: 30 bearings a minute apart."""
    plan = replace(Plan(seed, length=30, arrivals="regular", rate=1 / 60, sigma_deg=1.5), **changes)
    if plan.sensors != 1:
        raise InputError("the observer scenario has one sensor; try stations for more")
    q = 9e-6
    config = config_from_tables(
        {
            "motion": {"model": "constant_velocity", "q": q, "speed": 4 * KNOT},
            "sensors": {"default": noise_table(plan.sigma_deg, plan.outlier_rate)},
            "start": {"range_m": 5000.0},
        }
    )
    start = (*_polar(5000.0, 80.0), *_polar(4 * KNOT, 220.0))
    return Scenario(plan, config, lambda random: DriftingTarget(random, start, q), _observer_at)


def demo(seed: int = 0, **changes: Any) -> Scenario:
    """Three targets that manoeuvre among four sensors without end, with bursts and outliers."""
    usual = Plan(seed, 4, 3, None, "surges", rate=2.5, together=False, sigma_deg=1.5, outlier_rate=0.04)
    plan = replace(usual, **changes)
    config = config_from_tables(
        {
            "motion": {"model": "manoeuvring", "speed": 15.0, "decay_s": 40.0},
            "sensors": {"default": noise_table(plan.sigma_deg, plan.outlier_rate)},
            "start": {"range_m": 1500.0},
            "daemon": {"refresh_s": 0.02},
        }
    )
    sensors = ring(plan.sensors, (0.0, 0.0), 1250.0)
    return Scenario(plan, config, lambda random: PatrollingTarget(random, 800.0, (12, 25)), lambda _: sensors)


SCENARIOS: dict[str, Callable[..., Scenario]] = {
    scenario.__name__: scenario for scenario in (paper, stations, observer, demo)
}


def bearings_of(
    truth: TruthTrack,
    sensors: Mapping[str, Position] | Sequence[Position],
    *,
    times: ArrayLike | None = None,
    sigma_deg: float = 1.0,
    outlier_rate: float = 0.0,
    seed: int = 0,
    track: str = "default",
) -> list[Bearing]:
    """Bearings of a known track from every sensor, at `times` or else at the truth's own.

    Sensors are in the truth's frame: (x, y), or (lat, lon), where bearings follow the geodesic.
    """
    from geographiclib.geodesic import Geodesic

    if not isinstance(sensors, Mapping):
        sensors = {f"station{index + 1}": position for index, position in enumerate(sensors)}
    moments = truth.times if times is None else np.sort(np.asarray(times, dtype=np.float64))
    random = np.random.default_rng(seed)
    bearings = []
    for time, target in zip(moments.tolist(), truth.at(moments).tolist(), strict=True):
        if math.isnan(target[0]):
            raise InputError(f"the truth does not cover time {time}")
        for name, position in sensors.items():
            first, second = map(float, position)
            place: dict[str, Any]
            if truth.geographic:
                exact_deg = Geodesic.WGS84.Inverse(first, second, *target)["azi1"]
                place = {"lat": first, "lon": second}
            else:
                exact_deg = math.degrees(math.atan2(target[0] - first, target[1] - second))
                place = {"sensor_x": first, "sensor_y": second}
            angle_deg = measured_deg(exact_deg, sigma_deg, outlier_rate, random)
            bearings.append(Bearing(time, angle_deg, name, track=track, **place))
    return bearings


def measured_deg(
    exact_deg: float, sigma_deg: float, outlier_rate: float, random: np.random.Generator
) -> float:
    error, chance, anywhere = random.standard_normal(), random.random(), random.uniform(0, 360)
    return anywhere if chance < outlier_rate else (exact_deg + sigma_deg * error) % 360


def _on_paper_model(plan: Plan) -> Scenario:
    shipped = load_config(shipped_configs()["paper"])
    prior, q = shipped.prior, shipped.motion.q
    assert prior is not None and q is not None
    mean, std = ([part.x, part.y, part.vx, part.vy] for part in (prior.mean, prior.std))
    heard = config_from_tables({"sensors": {"default": noise_table(plan.sigma_deg, plan.outlier_rate)}})
    config = Config(motion=shipped.motion, sensors=heard.sensors, prior=prior)
    # The ring passes through the origin, where the paper has its sensor.
    sensors = ring(plan.sensors, (mean[0], mean[1]), math.hypot(mean[0], mean[1]))
    return Scenario(
        plan, config, lambda random: DriftingTarget(random, random.normal(mean, std), q), lambda _: sensors
    )


def noise_table(sigma_deg: float, outlier_rate: float) -> dict[str, Any]:
    """The settings of a sensor whose bearings come from `measured_deg`."""
    if outlier_rate == 0:
        return {"noise": "gaussian", "sigma_deg": sigma_deg}
    return {
        "sigma_deg": sigma_deg,
        "dof": 30.0,
        "outlier_rate": outlier_rate,
        "correlated_share": 0.0,
        "bias_std_deg": 0.0,
    }


def ring(count: int, centre: Position, radius_m: float) -> dict[str, Position]:
    """Stations from the south-west on. Two stand at right angles: opposite ones would see no range."""
    step_deg = 90.0 if count == 2 else 360.0 / count
    offsets = (_polar(radius_m, 225.0 - step_deg * index) for index in range(count))
    return {
        f"station{index + 1}": (round(centre[0] + east, 3) + 0.0, round(centre[1] + north, 3) + 0.0)
        for index, (east, north) in enumerate(offsets)
    }


def _observer_at(time: float) -> dict[str, Position]:
    """Course 140 for 13 minutes, an even turn to port that lasts 4, then course 020."""
    speed, first_deg, last_deg, starts_s, lasts_s = 5 * KNOT, 140.0, 20.0, 780.0, 240.0
    course_deg = first_deg + (last_deg - first_deg) * min(max(time - starts_s, 0.0), lasts_s) / lasts_s
    radius_m = speed * lasts_s / math.radians(first_deg - last_deg)
    moves = (
        _polar(speed * min(time, starts_s), first_deg),
        _polar(radius_m, first_deg - 90),
        _polar(radius_m, course_deg + 90),
        _polar(speed * max(time - starts_s - lasts_s, 0.0), last_deg),
    )
    return {"observer": (sum(east for east, _ in moves), sum(north for _, north in moves))}


def _polar(length: float, bearing_deg: float) -> Position:
    return length * math.sin(math.radians(bearing_deg)), length * math.cos(math.radians(bearing_deg))
