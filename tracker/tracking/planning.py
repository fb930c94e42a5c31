"""Decide how a scan is drawn, from the cloud before or a new start, and judge it against the prediction."""

from typing import NamedTuple

import numpy as np

from tracker.config import Config
from tracker.models import step_builder
from tracker.models.cloud import Cloud
from tracker.models.geodesy import Place, distance
from tracker.models.initiation import crossing_range
from tracker.models.inputs import StatedModel, StepInputs
from tracker.models.measurements import kinds
from tracker.models.measurements.measurement import Measurement
from tracker.models.step import Step
from tracker.models.step_builder import Prediction
from tracker.tracking.fallback import collapsed
from tracker.tracking.health import TrackHealth
from tracker.tracking.scan import Findings, Scan

_FORGOTTEN_RANGES = 10.0  # A gap that spreads the prediction over this many ranges leaves nothing to keep.
_WIDEST_STEP_M = 1e9  # Beyond this float32 holds no position, even for the textbook model.
_BOTTLENECK, _DOUBTFUL_SCANS = 16, 16  # So few particles leave an error that genealogy is slow to see.
_RENEWAL_SCANS = 32  # Uneven gaps make one step's renewal a poor guide, so it is averaged.


class Plan(NamedTuple):
    """A scan's step and findings. With no prediction, the step starts the track."""

    step: Step
    findings: Findings
    prediction: Prediction | None = None


class Planner:
    """It keeps no state: all that a plan depends on is in the scans up to it and in the cloud before."""

    def __init__(self, config: Config) -> None:
        self.model = StatedModel(config)

    def inputs(self, scan: Scan) -> StepInputs:
        """The motion and noise for a scan. Every step gets them here."""
        return self.model.inputs(scan.time, scan.measurements)

    def open(self, scan: Scan, reference: Place | None) -> Plan:
        """The track's very first scan."""
        inputs, prior = self.inputs(scan), self.model.prior
        if prior is None:
            return self._start(inputs, scan.hint_m, reacquired=False)
        step, cov = (
            step_builder.from_prior(prior, inputs, reference),
            np.diag([prior.std.x, prior.std.y]) ** 2,
        )
        misses = kinds.misses(scan.measurements, step.lines, step.origin, cov)
        return Plan(step, Findings(misses, TrackHealth().after(scan.measurements, misses)))

    def restart(self, scan: Scan) -> Plan:
        """A later scan that may not use the cloud before it."""
        return self._start(self.inputs(scan), scan.hint_m)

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
            return self._start(inputs, crossed_m or (range_m if before.health.sensor is None else None))
        step = step_builder.following(prediction, inputs, self.model.regularises)
        misses = kinds.misses(inputs.measurements, lines, prediction.position, prediction.cov)
        renewal = before.renewal + (step.renewal - before.renewal) / min(before.health.age, _RENEWAL_SCANS)
        narrowed = cloud.summary.ess < _BOTTLENECK and collapsed(cloud.summary)
        doubt = _DOUBTFUL_SCANS if narrowed else max(before.doubt - 1, 0)
        health = before.health.after(inputs.measurements, misses)
        return Plan(step, Findings(misses, health, renewal=renewal, doubt=doubt), prediction)

    def find_scale(self, scans: list[Scan], settled: bool, new: Measurement) -> int | None:
        """If a new measurement shows the scene's scale, mark a scan to start from, and return its index.

        A track that began with no idea of range has few particles at any one. The first bearing from a
        second sensor shows the scale, so the window starts again with a prior around it. `settled` says
        that older scans have left the window, so that its oldest cannot be drawn again.
        """
        stated = self.model.prior is not None or self.model.start.range_m
        if stated or len(scans) < 2 or (settled and scans[0].findings.health.sensor is None):
            return None
        start = max((index for index, scan in enumerate(scans) if scan.restart), default=0)
        others = [each for scan in scans[start:] for each in scan.measurements if each is not new]
        sensors = {each.sensor for each in others}
        if len(sensors) != 1 or new.sensor in sensors or scans[start].hint_m is not None:
            return None
        hint_m = self._crossing_m([others[-1], new], new) or distance(
            others[-1].place, new.place, new.geographic
        )
        if hint_m == 0:
            return None
        start = max(start, int(settled))
        scans[start].restart, scans[start].hint_m = True, hint_m
        return start

    def _start(self, inputs: StepInputs, hint_m: float | None, reacquired: bool = True) -> Plan:
        step, misses = (
            step_builder.from_bearings(self.model.start, inputs, hint_m),
            [False] * len(inputs.noises),
        )
        return Plan(step, Findings(misses, TrackHealth().after(inputs.measurements, misses), reacquired))

    def _crossing_m(self, measurements: list[Measurement], near: Measurement) -> float | None:
        """How far along the first measurement the others cross it, in the plane around `near`."""
        crossed = crossing_range(self.model.inputs(0.0, measurements).lines(near.own_centre))
        return crossed[0] if crossed else None
