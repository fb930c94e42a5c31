"""Decide how a scan is drawn, from the cloud before or a new start, and judge it against the prediction."""

import msgspec
import numpy as np

from tracker.config import Config
from tracker.models import step_builder
from tracker.models.cloud import Cloud
from tracker.models.geodesy import Place
from tracker.models.height_builder import likely_range_m
from tracker.models.initiation import crossing_range
from tracker.models.inputs import StatedModel, StepInputs
from tracker.models.measurements import kinds
from tracker.models.measurements.measurement import Measurement
from tracker.models.step import Step
from tracker.models.step_builder import Prediction
from tracker.tracking.calibrating import Calibrator
from tracker.tracking.fallback import collapsed
from tracker.tracking.health import TrackHealth
from tracker.tracking.scan import Findings, Scan

_FORGOTTEN_RANGES = 10.0  # A gap that spreads the prediction over this many ranges leaves nothing to keep.
_WIDEST_STEP_M = 1e9  # Beyond this float32 holds no position, even for the textbook model.
_BOTTLENECK, _DOUBTFUL_SCANS = 16, 16  # So few particles leave an error that genealogy is slow to see.
_RENEWAL_SCANS = 32  # Uneven gaps make one step's renewal a poor guide, so it is averaged.


class Plan(msgspec.Struct, frozen=True):
    """A scan's step and findings. With no prediction, the step starts the track."""

    step: Step
    findings: Findings
    prediction: Prediction | None = None


class Planner:
    """It keeps no state: all that a plan depends on is in the scans up to it and in the cloud before."""

    def __init__(self, config: Config) -> None:
        self.model = StatedModel(config)
        self.calibrator = Calibrator(config, self.model)

    def inputs(self, scan: Scan) -> StepInputs:
        """The motion and noise for a scan. Every step gets them here."""
        return self.calibrator.inputs(scan)

    def open(self, scan: Scan, reference: Place | None) -> Plan:
        """The track's very first scan."""
        inputs, prior = self.inputs(scan), self.model.prior
        if prior is None:
            return self._start(scan, reacquired=False)
        step, cov = (
            step_builder.from_prior(prior, inputs, reference),
            np.diag([prior.std.x, prior.std.y]) ** 2,
        )
        misses = kinds.misses(scan.measurements, step.lines, step.origin, cov)
        return Plan(step, Findings(misses, TrackHealth().after(scan.measurements, misses, step)))

    def restart(self, scan: Scan) -> Plan:
        """A later scan that may not use the cloud before it."""
        return self._start(scan)

    def follow(self, scans: list[Scan], cloud: Cloud) -> Plan:
        """The last of `scans`, from the cloud before it, unless the track is lost or the gap too long."""
        inputs, before = self.inputs(scans[-1]), scans[-2].findings
        prediction, lines = step_builder.predict(cloud, inputs), inputs.lines(cloud.step.centre)
        range_m = lines[0].range_m(*cloud.position)
        forgotten = prediction.step_m > _FORGOTTEN_RANGES * (range_m + cloud.spread_m)
        if (self.model.restarts and (forgotten or before.health.lost)) or prediction.step_m > _WIDEST_STEP_M:
            first = inputs.measurements[0]
            latest = {each.sensor: each for scan in scans for each in scan.measurements}
            crossed_m = self._crossing_m(
                [first, *(each for each in latest.values() if each.sensor != first.sensor)], first
            )
            return self._start(
                scans[-1],
                crossed_m or (range_m if before.health.ranged and not scans[-1].calibration else None),
            )
        if inputs.sights and not before.health.ranged and self._gains_range(inputs):
            return self._start(scans[-1])
        step = step_builder.following(prediction, inputs, self.model.regularises)
        misses = kinds.misses(inputs.measurements, lines, prediction.position, prediction.cov)
        for index in step.height.missed if step.height else ():
            misses[index] = True
        renewal = before.renewal + (step.renewal - before.renewal) / min(before.health.age, _RENEWAL_SCANS)
        narrowed = cloud.summary.ess < _BOTTLENECK and collapsed(cloud.summary)
        doubt = _DOUBTFUL_SCANS if narrowed else max(before.doubt - 1, 0)
        health = before.health.after(inputs.measurements, misses, step)
        return Plan(step, Findings(misses, health, renewal=renewal, doubt=doubt), prediction)

    def _gains_range(self, inputs: StepInputs) -> bool:
        """Whether a known height gives a range to a cloud that is spread over all, and has few at any."""
        return self.model.restarts and self.model.prior is None and likely_range_m(inputs) is not None

    def _start(self, scan: Scan, hint_m: float | None = None, reacquired: bool = True) -> Plan:
        """`hint_m` is a likely range. The scene's scale stands in for it."""
        hint_m = hint_m or (scan.calibration and scan.calibration.scale_m) or None
        step = step_builder.from_bearings(self.model.start, self.inputs(scan), hint_m)
        misses = [False] * len(scan.measurements)
        return Plan(step, Findings(misses, TrackHealth().after(scan.measurements, misses, step), reacquired))

    def _crossing_m(self, measurements: list[Measurement], near: Measurement) -> float | None:
        """How far along the first measurement the others cross it, in the plane around `near`."""
        crossed = crossing_range(self.model.inputs(0.0, measurements).lines(near.own_centre))
        return crossed[0] if crossed else None
