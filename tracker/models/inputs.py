"""The model as a config states it: the one place that takes a step's values from the config."""

import functools
import math

from msgspec.structs import replace

from tracker.config import Config
from tracker.config.tracking import Sensor
from tracker.models import kinds
from tracker.models.kinds.shared import KnownHeight
from tracker.models.measuring import Measurement
from tracker.models.motion.model import motion_of
from tracker.models.noise import SensorModel, SensorNoise, sensor_key


def is_textbook(config: Config) -> bool:
    return {each.noise for each in config.sensors.values()} == {"gaussian"} and config.prior is not None


class StatedModel:
    """The textbook model (Gaussian, with a prior) is neither regularised nor restarted."""

    def __init__(self, config: Config) -> None:
        self._config, self.prior, self.start = config, config.prior, config.start
        self.motion = motion_of(config.motion)
        height_m, std_m = config.motion.height_m, config.motion.height_std_m or 0.0
        self.known_height = KnownHeight() if height_m is None else KnownHeight(float(height_m), float(std_m))
        textbook = is_textbook(config)
        self.learns_noise = not textbook and any(
            each.learns for each in (*config.sensors.values(), config.sensor("default"))
        )
        self.learns_scale = config.prior is None and config.start.range_m is None
        learns_speed = self.motion.has_regimes and not self.motion.speed
        widens = any(each.unseen_deg for each in config.sensors.values())
        self.learns = learns_speed or self.learns_scale or self.learns_noise or widens
        self.regularises = not textbook if config.motion.regularise is None else config.motion.regularise
        self.restarts = not textbook if config.start.restart is None else config.start.restart

    def sensor_of(self, measurement: Measurement) -> SensorModel:
        settings = self._config.sensor(measurement.sensor)
        learns = self.learns_noise and settings.learns and measurement.learnable
        if learns and measurement.measured:
            settings = _as_measured(settings, *measurement.measured)
            return _sensor_model(
                measurement.sensor, measurement.kind, settings, math.radians(settings.sigma_deg), False
            )
        return _sensor_model(measurement.sensor, measurement.kind, settings, measurement.sigma, learns)


def _as_measured(settings: Sensor, white: float, persistent: float) -> Sensor:
    """With the site's errors wherever it states none. Half of the persistent variance drifts."""
    half = persistent / math.sqrt(2)
    return replace(
        settings,
        sigma_deg=math.degrees(math.hypot(white, half)),
        correlated_share=_given(settings.correlated_share, half**2 / (white**2 + half**2)),
        bias_std_deg=_given(settings.bias_std_deg, math.degrees(half)),
    )


@functools.lru_cache(maxsize=1024)
def _sensor_model(name: str, kind: int, settings: Sensor, sigma: float, learns: bool) -> SensorModel:
    return SensorModel(
        sensor_key(name),
        kind,
        noise_of(settings, sigma, kind),
        learns,
        robust=settings.noise == "robust",
        states_bias=kinds.KINDS[kind].stated_errors(settings)[1] is not None,
        states_share=settings.correlated_share is not None,
        correlation_s=settings.correlation_s or 0.0,
        unseen=-1.0 if settings.unseen_deg is None else math.radians(settings.unseen_deg),
    )


def noise_of(settings: Sensor, sigma: float, kind: int = kinds.BEARING) -> SensorNoise:
    """`[sensors.NAME]` with its defaults filled in, for a measurement whose error has the scale `sigma`.

    Robust noise assumes what real sensors show: a few wild values, errors that persist, and a small bias.
    """
    robust, (usual, bias) = settings.noise == "robust", kinds.KINDS[kind].stated_errors(settings)
    share = _given(settings.correlated_share, 0.5 if robust or settings.correlation_s else 0.0)
    return SensorNoise(
        white=sigma * math.sqrt(1 - share),
        persistent=sigma * math.sqrt(share),
        bias=_given(bias, usual / 4 if robust else 0.0),
        correlation_s=settings.correlation_s or 10.0,
        dof=0.0 if settings.noise == "gaussian" else settings.dof,
        outlier_rate=_given(settings.outlier_rate, 0.02 if robust else 0.0),
        front_back=settings.front_back * kinds.FROM_NORTH[kind],
        max_range_m=settings.max_range_m or 0.0,
        place_m=settings.position_std_m or 0.0,
    )


def _given(value: float | None, default: float) -> float:
    return default if value is None else value
