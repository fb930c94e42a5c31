"""A candidate: a kind of motion, a kind of noise, and numbers for them."""

import math
from typing import Any, NamedTuple

import numpy as np

from tracker.config import Config, config_from_tables
from tracker.filters.model import Array
from tracker.learning.learner import SensorErrors
from tracker.messages import MIN_SIGMA_DEG


class Parameter(NamedTuple):
    """Searched on a log scale, or on that of the odds for a share. `step` is the first step on that scale."""

    low: float
    high: float
    step: float
    share: bool = False

    def to_search(self, value: float) -> float:
        return math.log(value / (1 - value) if self.share else value)

    def from_search(self, value: float) -> float:
        value = math.exp(min(max(value, self.to_search(self.low)), self.to_search(self.high)))
        return value / (1 + value) if self.share else value


PARAMETERS = {
    "q": Parameter(1e-12, 1e6, 0.7),
    "decay_s": Parameter(0.1, 1e8, 0.8),
    "sigma_deg": Parameter(1e-3, 60.0, 0.3),
    "dof": Parameter(2.0, 60.0, 0.5),
    "outlier_rate": Parameter(1e-3, 0.5, 0.8, share=True),
    "correlated_share": Parameter(0.01, 0.98, 0.8, share=True),
    "correlation_s": Parameter(1e-3, 1e7, 0.9),
    "bias_std_deg": Parameter(1e-4, 45.0, 0.7),
}
MOTION_PARAMETERS = {
    "auto": (),
    "still": (),
    "constant_velocity": ("q",),
    "decaying_velocity": ("q", "decay_s"),
    "manoeuvring": ("q", "decay_s"),
}
NOISE_PARAMETERS = {
    "gaussian": ("sigma_deg",),
    "student": ("sigma_deg", "dof", "outlier_rate"),
    "robust": ("sigma_deg", "dof", "outlier_rate", "correlated_share", "correlation_s", "bias_std_deg"),
}


class Candidate(NamedTuple):
    """`speed` is the spread of the starting velocity at constant velocity.

    `sizes` multiply `sigma_deg` for the sensors that are unlike the rest. `most_bias_deg` bounds
    `bias_std_deg`: with a free bias the likelihood would put the track anywhere that it runs smoothly.
    """

    motion: str
    noise: str
    values: dict[str, float]
    speed: float
    start: dict[str, float]
    max_range_m: float | None = None
    sizes: dict[str, float] | None = None
    unseen_deg: float = 0.0
    most_bias_deg: float = math.inf

    @property
    def free(self) -> tuple[str, ...]:
        return MOTION_PARAMETERS[self.motion] + NOISE_PARAMETERS[self.noise]

    def changed(self, **values: float) -> "Candidate":
        bounded = {
            name: min(max(value, PARAMETERS[name].low), PARAMETERS[name].high)
            for name, value in values.items()
        }
        if "bias_std_deg" in bounded:
            bounded["bias_std_deg"] = min(bounded["bias_std_deg"], self.most_bias_deg)
        return self._replace(values=self.values | bounded)

    def point(self) -> Array:
        return np.array([PARAMETERS[name].to_search(self.values[name]) for name in self.free])

    def at(self, point: Array) -> "Candidate":
        pairs = zip(self.free, point.tolist(), strict=True)
        return self.changed(**{name: PARAMETERS[name].from_search(value) for name, value in pairs})

    def log_prior(self, gap_s: float, span_s: float) -> float:
        """Weak, on the search scales. It decides only what the bearings leave open."""
        values, timescale = self.values, math.sqrt(gap_s * span_s)
        beliefs = {
            "decay_s": (timescale, 2.5),
            "dof": (4.0, 1.0),
            "outlier_rate": (0.02, 1.5),
            "correlated_share": (0.5, 2.0),
            "correlation_s": (timescale, 2.5),
            "bias_std_deg": (values["sigma_deg"] / 2, 1.0),
        }
        result = 0.0
        for name in self.free:
            if name in beliefs:
                (usual, spread), scale = beliefs[name], PARAMETERS[name].to_search
                result -= 0.5 * ((scale(values[name]) - scale(usual)) / spread) ** 2
        return result

    def allowing(self, errors: SensorErrors, may_be_robust: bool) -> "Candidate":
        """With at least the persistent errors that the learner found, in degrees.

        The likelihood misses them: each bearing predicts the next, and the rest passes for motion.
        If they are less than the white error, or the noise must stay plain, they only widen the ellipse.
        """
        sigma, robust = self.values["sigma_deg"], self.noise == "robust"
        share, bias = (self.values["correlated_share"], self.values["bias_std_deg"]) if robust else (0.0, 0.0)
        white, drift = sigma * math.sqrt(1 - share), sigma * math.sqrt(share)
        if not may_be_robust or errors.drift <= max(white, drift):
            missing = errors.persistent**2 - drift**2 - bias**2
            return self._replace(unseen_deg=math.sqrt(max(missing, errors.unseen**2)))
        sigma = math.hypot(max(white, errors.white), errors.drift)
        return self._replace(noise="robust", unseen_deg=errors.unseen, most_bias_deg=math.inf).changed(
            sigma_deg=sigma,
            correlated_share=(errors.drift / sigma) ** 2,
            correlation_s=errors.correlation_s,
            bias_std_deg=max(bias, errors.bias),
            dof=max(self.values["dof"], 4.0),
        )

    def tables(self, base: dict[str, Any]) -> dict[str, Any]:
        """The base config's tables with this candidate's settings, to three figures, in place of its own."""
        values = {name: _rounded(self.values[name]) for name in self.free}
        motion = {"model": self.motion} | {name: values[name] for name in MOTION_PARAMETERS[self.motion]}
        if self.motion == "constant_velocity":
            motion["speed"] = _rounded(self.speed)
        noise = {"noise": self.noise} | {name: values[name] for name in NOISE_PARAMETERS[self.noise]}
        if self.max_range_m:
            noise["max_range_m"] = _rounded(self.max_range_m)
        if self.unseen_deg:
            noise["unseen_deg"] = _rounded(self.unseen_deg)
        fitted = {"noise", "learn", *NOISE_PARAMETERS["robust"]}
        sensors = {
            name: {key: value for key, value in table.items() if key not in fitted}
            for name, table in base.get("sensors", {}).items()
        }
        sensors = {"default": noise | sensors.pop("default", {})} | sensors
        for name, size in (self.sizes or {}).items():
            sigma_deg = min(max(size * values["sigma_deg"], MIN_SIGMA_DEG), 180.0)
            sensors[name] = sensors.get(name, {}) | {"sigma_deg": _rounded(sigma_deg)}
        kept = {
            key: value for key, value in base.get("motion", {}).items() if key in ("agility", "regularise")
        }
        start = {key: _rounded(value) for key, value in self.start.items()} | base.get("start", {})
        return base | {"motion": motion | kept, "sensors": sensors, "start": start}

    def config(self, base: dict[str, Any], seed: int) -> Config:
        """For one run of the filter, which gets every repair so that a poor candidate cannot stall it."""
        tables = self.tables(base)
        tables["filter"] = {"engine": "smc", "seed": seed}
        tables["motion"]["regularise"] = tables["start"]["restart"] = True
        return config_from_tables(tables)


def _rounded(value: float) -> float:
    return float(f"{value:.3g}")
