"""Find the likeliest candidate: scan for the scales, refine by CMA-ES, then try other kinds of model."""

import itertools
import logging
import math
import statistics
import warnings
from typing import NamedTuple

import numpy as np

from tracker.filters.model import Array
from tracker.filters.pmmh import run_pmmh
from tracker.fitting.candidate import MOTION_PARAMETERS, NOISE_PARAMETERS, PARAMETERS, Candidate
from tracker.fitting.evidence import Evidence
from tracker.fitting.learned import LearnerSummary

log = logging.getLogger(__name__)

USUAL_RUNS = 300  # Of the filter in one search, for the progress bar.
# CMA-ES's usual population for eight parameters, and a little more for noise.
_POPULATION, _GENERATIONS = 12, 12
_PARAMETER_COST = 1.5  # In log likelihood: a plainer model wins unless it loses more than this for each.


class Fit(NamedTuple):
    """The likeliest candidate, and what the sensors' disagreement shows besides."""

    candidate: Candidate
    log_likelihood: float
    learned: LearnerSummary


class Search:
    """Chooses the candidates that `evidence` weighs. Each comparison gets a seed of its own."""

    def __init__(self, evidence: Evidence, particles: int, seed: int) -> None:
        self.evidence, self.particles = evidence, particles
        self._seeds = itertools.count(seed * 100_003)
        times = [sorted({bearing.time for bearing in stream}) for stream in evidence.streams]
        gaps = [later - earlier for own in times for earlier, later in itertools.pairwise(own)]
        self.gap_s = statistics.median(gaps) if gaps else 1.0
        self.span_s = max(*(own[-1] - own[0] for own in times), self.gap_s)

    def run(self, motions: list[str], noises: list[str]) -> Fit:
        """The first of `motions` and of `noises` is the kind that is searched; the others are compared."""
        log.info("Finding the scales of range, speed and noise")
        guess, learned = self._first_guess(motions[0], noises[0])
        best = self._restart(self._scan(guess))
        log.info("Refining")
        best = self._restart(self._cma_es(best._replace(sizes=learned.sizes), _GENERATIONS // 2, 1.0))
        best = self._cma_es(best, _GENERATIONS // 2, 0.6)
        log.info("Comparing kinds of motion and noise")
        best = self._best([best, *(self._as_motion(best, motion) for motion in motions[1:])], 4)
        best = self._best([best, *(self._as_noise(best, noise) for noise in noises[1:])], 4)
        for name in ("sigma_deg", "q"):
            best = self._line_search(best, name, PARAMETERS[name].step / 2)
        [log_likelihood] = self.evidence.log_likelihoods([best], 4 * self.particles, next(self._seeds))
        return Fit(best, log_likelihood, learned)

    def intervals(self, best: Candidate, iterations: int) -> tuple[dict[str, tuple[float, float]], float]:
        """95% posterior intervals by PMMH, and its acceptance rate."""
        bounds = np.array(
            [
                [(kind := PARAMETERS[name]).to_search(kind.low), kind.to_search(kind.high)]
                for name in best.free
            ]
        )

        def log_prior(point: Array) -> float:
            inside = ((bounds[:, 0] <= point) & (point <= bounds[:, 1])).all()
            return best.at(point).log_prior(self.gap_s, self.span_s) if inside else -math.inf

        def log_likelihood(point: Array, seed: int) -> float:
            return self.evidence.log_likelihoods([best.at(point)], 4 * self.particles, seed)[0]

        steps = [PARAMETERS[name].step / (2 * len(best.free)) for name in best.free]
        posterior = run_pmmh(
            log_likelihood,
            log_prior,
            best.point(),
            steps,
            iterations,
            burn_in=iterations // 4,
            seed=next(self._seeds),
        )
        low, high = (
            best.at(point).values for point in np.quantile(posterior.samples, [0.025, 0.975], axis=0)
        )
        return {name: (low[name], high[name]) for name in best.free}, posterior.acceptance

    def _first_guess(self, motion: str, noise: str) -> tuple[Candidate, LearnerSummary]:
        timescale = math.sqrt(self.gap_s * self.span_s)
        values = {"q": 1.0, "sigma_deg": 3.0, "dof": 4.0, "outlier_rate": 0.02, "correlated_share": 0.5}
        guess = Candidate(motion, noise, values, 1.0, {})
        guess = guess.changed(decay_s=2 * timescale, correlation_s=timescale / 2, bias_std_deg=1.5)
        learned = self.evidence.learned(guess)
        range_m = learned.scale_m or self.evidence.base.get("start", {}).get("range_m", 1000.0)
        guess = guess._replace(start={"range_m": range_m, "range_factor": 3.0 if learned.scale_m else 10.0})
        guess = guess._replace(most_bias_deg=learned.errors.persistent)
        guess = guess.changed(sigma_deg=math.hypot(learned.errors.white, learned.errors.drift))
        return _with_speed(guess, range_m * learned.speed_per_range), learned

    def _scan(self, best: Candidate) -> Candidate:
        """Speed and noise are uncertain by orders of magnitude, and each hides the other."""
        for factors in ((1 / 27, 1 / 9, 1 / 3, 1, 3, 9, 27), (1 / 3, 0.6, 1, 1.7, 3)):
            if best.motion != "still":
                best = self._best([_with_speed(best, best.speed * factor) for factor in factors])
            sigma, bias = best.values["sigma_deg"], best.values["bias_std_deg"]
            best = self._best(
                [
                    best.changed(sigma_deg=sigma * factor, bias_std_deg=max(bias, sigma * factor / 2))
                    for factor in factors
                ]
            )
            if best.noise == "robust":
                best = self._best([best.changed(bias_std_deg=bias) for bias in (0.03, 0.3, 1.0, 3.0, 10.0)])
                timescale = best.values["correlation_s"]
                best = self._best(
                    [best.changed(correlation_s=timescale * factor**2) for factor in factors[1:-1]]
                )
        return best

    def _cma_es(self, start: Candidate, generations: int, step_size: float) -> Candidate:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            import cma

        if len(start.free) == 1:
            return self._line_search(start, start.free[0], step_size)
        random = np.random.default_rng(next(self._seeds))
        steps = np.array([PARAMETERS[name].step for name in start.free])
        options = {
            "popsize": _POPULATION,
            "verbose": -9,
            "seed": math.nan,
            "randn": lambda *shape: random.standard_normal(shape),
        }
        strategy = cma.CMAEvolutionStrategy(np.zeros(len(steps)), step_size, options)
        for _ in range(generations):
            points = strategy.ask()
            scores = self._scores([start.at(start.point() + steps * point) for point in points], 1)
            strategy.tell(points, [-score for score in scores])
        return start.at(start.point() + steps * strategy.mean)

    def _line_search(self, start: Candidate, name: str, step_size: float) -> Candidate:
        """The top of a parabola through four scores along one parameter."""
        if name not in start.free:
            return start
        offsets = step_size * np.array([-1.5, -0.5, 0.5, 1.5])
        scores = self._scores(
            [start.changed(**{name: start.values[name] * math.exp(offset)}) for offset in offsets], 2
        )
        curvature, slope, _ = np.polyfit(offsets, scores, 2)
        top = (
            np.clip(-slope / (2 * curvature), *offsets[[0, -1]])
            if curvature < 0
            else offsets[np.argmax(scores)]
        )
        return start.changed(**{name: start.values[name] * math.exp(top)})

    def _restart(self, best: Candidate) -> Candidate:
        """Take the starting range and speed, and any range limit, from this candidate's track."""
        summary = self.evidence.track_summary(
            best._replace(max_range_m=None), 4 * self.particles, next(self._seeds)
        )
        best = best._replace(
            speed=max(math.sqrt(statistics.fmean(speed**2 for speed in summary.speeds)), 1e-3)
        )
        if len(summary.ranges_m) < 3:
            return best
        logs = np.log(summary.ranges_m)
        start = {"range_m": math.exp(np.median(logs)), "range_factor": max(math.exp(logs.std()), 1.5)}
        # A range limit is of use only through spells when the range is open, and takes many sure ones to set.
        sensors = {bearing.sensor for stream in self.evidence.streams for bearing in stream}
        limited = len(sensors) > 1 and len(logs) >= 100 and summary.unsure_share > 0.1
        return best._replace(
            start=start, max_range_m=1.5 * math.exp(np.quantile(logs, 0.98)) if limited else None
        )

    def _as_motion(self, best: Candidate, motion: str) -> Candidate:
        other = best._replace(motion=motion)
        if "q" not in MOTION_PARAMETERS[motion]:
            return other
        return self._line_search(other, "q", 0.6)

    def _as_noise(self, best: Candidate, noise: str) -> Candidate:
        values, other = best.values, best._replace(noise=noise)
        # Without the persistent part, what is left for one bearing's scale is found again.
        white = math.sqrt(1 - values["correlated_share"] / 2) * (
            1 if "dof" in NOISE_PARAMETERS[noise] else 1.1
        )
        return self._line_search(other.changed(sigma_deg=values["sigma_deg"] * white), "sigma_deg", 0.2)

    def _best(self, candidates: list[Candidate], effort: int = 1) -> Candidate:
        scores = self._scores(candidates, effort)
        return max(
            zip(scores, candidates, strict=True),
            key=lambda pair: pair[0] - _PARAMETER_COST * len(pair[1].free),
        )[1]

    def _scores(self, candidates: list[Candidate], effort: int) -> list[float]:
        likelihoods = self.evidence.log_likelihoods(candidates, effort * self.particles, next(self._seeds))
        return [
            max(likelihood, -1e15) + candidate.log_prior(self.gap_s, self.span_s)
            for likelihood, candidate in zip(likelihoods, candidates, strict=True)
        ]


def _with_speed(candidate: Candidate, speed: float) -> Candidate:
    return candidate._replace(speed=speed).changed(q=2 * speed * speed / candidate.values["decay_s"])
