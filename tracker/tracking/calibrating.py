"""Feed the learner, and fill in from it whatever the config leaves out."""

import math
from collections.abc import Sequence

from msgspec.structs import replace

from tracker.config import Config
from tracker.config.tracking import Sensor
from tracker.learning.elevations import ElevationLearner
from tracker.learning.learner import Calibration, Learner, SensorErrors
from tracker.models.geodesy import Place
from tracker.models.inputs import StatedModel, StepInputs, elevation_settings
from tracker.models.measurements.bearing import LineOfBearing
from tracker.models.measurements.elevation import Sight, range_at
from tracker.models.measurements.measurement import Elevation, Measurement
from tracker.models.measurements.noise import SensorNoise
from tracker.models.motion import Regimes
from tracker.tracking.scan import Scan

_BIAS_OUTLASTS = 30.0  # Times the drift. A bias that lasted for ever would be learned to a false precision.
_OFTEN_BEHIND = 0.1  # A sensor that points the opposite way more rarely than this just has outliers.
# A young track is drawn again when an error has changed by half, the scale twofold or the pace threefold, but
# only once it has a quarter more bearings, which holds all that work to five times the track's own.
_NEW_ERROR, _NEW_SCALE, _NEW_PACE, _MORE_BEARINGS = 1.5, 2.0, 3.0, 1.25
_WRONG_SCALE = 3.0  # An older track starts again only if its range prior missed by a deviation or more.


class Calibrator:
    """It keeps no state. Each scan holds the learner that has seen it, and its own calibration."""

    def __init__(self, config: Config, stated: StatedModel) -> None:
        self._config, self._stated = config, stated
        self._learns_motion = config.motion.kind == "learned"
        self._learns_scale = config.prior is None and config.start.range_m is None
        sensors = [*config.sensors.values(), config.sensor("default")]
        self._learns_noise = not stated.textbook and any(each.learns for each in sensors)
        widens = any(each.unseen_deg for each in sensors)
        self.active = self._learns_motion or self._learns_scale or self._learns_noise or widens

    def learn(
        self, scans: Sequence[Scan], index: int, new: Measurement | None, reference: Place | None
    ) -> None:
        """Bring the scans from `index` on up to date. `new` is all that that one has gained, if known."""
        learner, elevations = (
            (scans[index - 1].learner, scans[index - 1].elevations) if index else (None, None)
        )
        for scan in scans[index:]:
            added: Sequence[Measurement] = scan.measurements
            if new is not None and scan is scans[index] and scan.learner is not None:
                learner, elevations, added = scan.learner, scan.elevations, [new]
            elif learner is None or scan.moved:
                learner, elevations = Learner.new(), None
            for each in added:
                learner = self._after(learner, each, scan.time, reference)
                if each.elevation is not None:
                    elevations = self._after_elevation(elevations, learner, each, each.elevation, scan.time)
            scan.learner, scan.elevations, scan.calibration = learner, elevations, learner.calibration()
            if elevations is not None:
                scan.calibration = elevations.amend(scan.calibration)

    def _after(self, learner: Learner, new: Measurement, time: float, reference: Place | None) -> Learner:
        line, settings = LineOfBearing.of(new, reference), self._config.sensor(new.sensor)
        other_side, stated = (
            new.mirror or math.pi * (settings.front_back >= _OFTEN_BEHIND),
            not self._learns(new),
        )
        unseen = math.radians(settings.unseen_deg or 0) if stated or settings.unseen_deg is not None else -1.0
        return learner.after(new.sensor, time, line.x, line.y, line.angle, other_side, stated, unseen)

    def _after_elevation(
        self, before: ElevationLearner | None, ground: Learner, new: Measurement, own: Elevation, time: float
    ) -> ElevationLearner:
        known, stated = self._stated.known_height, not self._learns_elevation(new.sensor)
        return (before or ElevationLearner.new()).after(
            ground, new.sensor, time, own.angle, own.z, own.curvature, stated,
            (known.mean, known.std) if known else None, bool(known and range_at(own, 0.0, known)),
        )  # fmt: skip

    def has_moved_on(self, first: Calibration, latest: Calibration) -> bool:
        """Whether a young track would be drawn much differently now than its first scan was."""
        regrouped = (first.alone, first.crossed) != (latest.alone, latest.crossed)
        if latest.bearings < _MORE_BEARINGS * first.bearings and not regrouped:
            return False
        if self._learns_scale and _differ(first.scale_m, latest.scale_m, _NEW_SCALE):
            return True
        if self._learns_motion and (regrouped or _differ(first.pace, latest.pace, _NEW_PACE)):
            return True
        return any(
            _differ(old.white, new.white, _NEW_ERROR) or _differ(old.drift, new.drift, _NEW_ERROR)
            for olds, news in ((first.sensors, latest.sensors), (first.elevations or {}, latest.elevations))
            for name, old in olds.items()
            if news and (new := news.get(name))
        )

    def has_found_scale(self, before: Calibration, latest: Calibration) -> bool:
        """Whether the scale has only now been seen. A cloud over all scales has few particles at any."""
        news = not before.scale_m or latest.crossed != before.crossed
        return self._learns_scale and news and _differ(before.scale_m, latest.scale_m, _WRONG_SCALE)

    def inputs(self, scan: Scan) -> StepInputs:
        inputs, known = self._stated.inputs(scan.time, scan.measurements), scan.calibration
        if known is None:
            return inputs
        noises, motion = list(inputs.noises), inputs.motion
        for index, each in enumerate(scan.measurements):
            if known.sensors and self._learns(each):
                # Of more sensors than the learner remembers, the forgotten are taken to be like the others.
                errors = known.sensors.get(each.sensor) or next(reversed(known.sensors.values()))
                noises[index] = _filled(noises[index], self._config.sensor(each.sensor), errors)
        if self._learns_motion:
            regimes = Regimes(
                known.pace, known.scale_m, known.scale_spread, known.alone, known.crossed, scan.alert
            )
            motion = replace(motion, regimes=regimes)
        sights = inputs.sights and [self._filled_sight(each, known) for each in inputs.sights]
        return StepInputs(scan.time, scan.measurements, noises, motion, sights, inputs.known_height)

    def _filled_sight(self, sight: Sight, known: Calibration) -> Sight:
        if not (known.elevations and self._learns_elevation(sight.sensor)):
            return sight
        errors = known.elevations.get(sight.sensor) or next(reversed(known.elevations.values()))
        settings = elevation_settings(self._config.sensor(sight.sensor))
        return replace(sight, noise=_filled(sight.noise, settings, errors), unseen=errors.unseen)

    def _learns_elevation(self, sensor: str) -> bool:
        settings = self._config.sensor(sensor)
        return self._learns_noise and settings.learns and settings.sigma_elevation_deg is None

    def _learns(self, each: Measurement) -> bool:
        return (
            self._learns_noise and each.message.sigma_deg is None and self._config.sensor(each.sensor).learns
        )


def share_hindsight(scans: Sequence[Scan], latest: Calibration) -> None:
    """Have earlier scans drawn with what is known now."""
    for scan in scans:
        scan.calibration, scan.alert = latest, False


def _differ(old: float, new: float, factor: float) -> bool:
    return old > factor * new or new > factor * old


def _filled(stated: SensorNoise, settings: Sensor, errors: SensorErrors) -> SensorNoise:
    """The learned errors, shared out as the sensor's table says where it says anything."""
    white, drift, bias = errors.white, errors.drift, errors.bias
    if settings.bias_std_deg is not None:
        bias = stated.bias
    elif settings.noise != "robust":
        white, bias = math.hypot(white, bias), 0.0
    if settings.correlated_share is not None or settings.noise != "robust":
        scale = math.hypot(white, drift) / math.hypot(stated.white, stated.persistent)
        white, drift = scale * stated.white, scale * stated.persistent
    correlation_s = settings.correlation_s or errors.correlation_s
    bias_s = _BIAS_OUTLASTS * errors.correlation_s if settings.bias_std_deg is None else math.inf
    return replace(
        stated,
        white=white,
        persistent=drift,
        bias=bias,
        correlation_s=correlation_s,
        bias_s=bias_s,
        learned=True,
    )
