"""The values that one step is built from, and the one place that takes them from the config."""

import functools
import math
from collections.abc import Sequence

import msgspec
from msgspec.structs import replace

from tracker.config import Config
from tracker.config.tracking import Motion, Sensor
from tracker.models.climbing import KnownHeight
from tracker.models.measurements.elevation import Sight
from tracker.models.measurements.measurement import Measurement
from tracker.models.measurements.noise import SensorModel, SensorNoise, sensor_key
from tracker.models.motion import LEAST, MotionModel

# For keys that a config leaves out: a vehicle that holds its course for minutes.
_DEFAULT_Q, _DEFAULT_SPEED, _DEFAULT_DECAY_S = 1.0, 10.0, 300.0


class HeightInputs(msgspec.Struct, frozen=True):
    """The elevations of one time."""

    sights: Sequence[Sight] = ()
    known_height: KnownHeight | None = None


class StatedModel:
    """The model as a config states it. The textbook model (Gaussian, with a prior) gets no repairs."""

    def __init__(self, config: Config) -> None:
        self._config, self.prior, self.start = config, config.prior, config.start
        self.motion = motion_of(config.motion)
        height_m, std_m = config.motion.height_m, config.motion.height_std_m or 0.0
        self.known_height = None if height_m is None else KnownHeight(height_m, std_m)
        textbook = {each.noise for each in config.sensors.values()} == {"gaussian"} and self.prior is not None
        self.learns_noise = not textbook and any(
            each.learns for each in (*config.sensors.values(), config.sensor("default"))
        )
        self.learns_scale = config.prior is None and config.start.range_m is None
        widens = any(each.unseen_deg for each in config.sensors.values())
        self.learns = self.motion.learned or self.learns_scale or self.learns_noise or widens
        self.regularises = not textbook if config.motion.regularise is None else config.motion.regularise
        self.restarts = not textbook if config.start.restart is None else config.start.restart

    def bearings_of(self, measurement: Measurement) -> SensorModel:
        settings = self._config.sensor(measurement.sensor)
        learns = self.learns_noise and settings.learns and measurement.message.sigma_deg is None
        return _sensor_model(measurement.sensor, settings, measurement.sigma, learns)

    def elevations_of(self, sensor: str, sigma: float) -> SensorModel:
        settings = self._config.sensor(sensor)
        learns = self.learns_noise and settings.learns and settings.sigma_elevation_deg is None
        return _sensor_model(sensor, elevation_settings(settings), sigma, learns)


@functools.lru_cache(maxsize=1024)
def _sensor_model(name: str, settings: Sensor, sigma: float, learns: bool) -> SensorModel:
    return SensorModel(
        sensor_key(name),
        noise_of(settings, sigma),
        learns,
        robust=settings.noise == "robust",
        states_bias=settings.bias_std_deg is not None,
        states_share=settings.correlated_share is not None,
        correlation_s=settings.correlation_s or 0.0,
        unseen=-1.0 if settings.unseen_deg is None else math.radians(settings.unseen_deg),
    )


def motion_of(settings: Motion) -> MotionModel:
    """`[motion]` with its defaults filled in."""
    if settings.kind == "learned":
        return MotionModel(decay_s=math.inf, learned=True)
    kind, q, speed = settings.kind, settings.q, settings.speed and max(settings.speed, LEAST)
    still, manoeuvring, decay_s = (
        kind == "still",
        kind == "manoeuvring",
        max(settings.decay_s or _DEFAULT_DECAY_S, LEAST),
    )
    if kind == "constant_velocity":
        q, decay_s = _given(q, _DEFAULT_Q), math.inf
    elif speed is None and q:
        speed = max(math.sqrt(q * decay_s / 2), LEAST)
    # Chosen so that the mean square of a particle's speed is the config's.
    log_speed, learns_speed = math.log(speed) - settings.agility**2 if speed else 0.0, speed is None
    speed = 0.0 if still else 1.0 if manoeuvring else speed or _DEFAULT_SPEED
    q = 2 * speed**2 / decay_s if q is None or manoeuvring else q
    return MotionModel(q, speed, decay_s, still, manoeuvring, settings.agility, log_speed, learns_speed)


def noise_of(settings: Sensor, sigma: float) -> SensorNoise:
    """`[sensors.NAME]` with its defaults filled in, for a measurement of the scale `sigma` in radians.

    Robust noise assumes what real sensors show: a few wild bearings, errors that persist, and a small bias.
    """
    robust = settings.noise == "robust"
    share = _given(settings.correlated_share, 0.5 if robust or settings.correlation_s else 0.0)
    return SensorNoise(
        white=sigma * math.sqrt(1 - share),
        persistent=sigma * math.sqrt(share),
        bias=math.radians(_given(settings.bias_std_deg, settings.sigma_deg / 4 if robust else 0.0)),
        correlation_s=settings.correlation_s or 10.0,
        dof=0.0 if settings.noise == "gaussian" else settings.dof,
        outlier_rate=_given(settings.outlier_rate, 0.02 if robust else 0.0),
        front_back=settings.front_back,
        max_range_m=settings.max_range_m or 0.0,
    )


def elevation_settings(settings: Sensor) -> Sensor:
    """A sensor's table as it applies to its elevations, which share the bearing's kind of noise."""
    sigma_deg = settings.sigma_elevation_deg or settings.sigma_deg
    return replace(settings, sigma_deg=sigma_deg, bias_std_deg=settings.bias_std_elevation_deg)


def _given(value: float | None, default: float) -> float:
    return default if value is None else value
