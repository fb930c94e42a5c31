"""Plan a scan that has no cloud to follow: a track's first, or one at which it starts again."""

import numpy as np

from tracker.compiling.arrays import clear
from tracker.config.tracking import Prior
from tracker.models import initiation, step_builder
from tracker.models.geodesy import Place, unproject
from tracker.models.inputs import StatedModel
from tracker.models.range_prior import RangePrior
from tracker.tracking.scans.scan import Scan
from tracker.tracking.step.calibrating import fill_inputs
from tracker.tracking.step.planning import open_level
from tracker.tracking.step.state import WindowState


def start(model: StatedModel, state: WindowState, scan: Scan, hint_m: float | None, reacquired: bool) -> None:
    """From its first measurement. `hint_m` is a likely range, and the scene's scale stands in for it."""
    hint_m, step = hint_m or (scan.is_calibrated and scan.calibration.scale_m) or None, scan.step

    def prior_around(centre: Place | None) -> RangePrior:
        _place(state, scan, centre)
        return initiation.range_prior(list(step.detections), model.start, hint_m, step.known)

    prior = prior_around(centre := scan.measurements[0].own_centre)
    origin = initiation.at_range(step.detections[0], prior.typical_m, step.known)
    if centre is not None:
        prior, origin = prior_around(unproject(centre, *origin)[0]), (0.0, 0.0)
    step.range_prior, step.prior = prior, None
    step_builder.begin(step, origin, step.motion.speed**2)
    _open(state, scan, reacquired)


def start_from(prior: Prior, state: WindowState, scan: Scan, reference: Place | None) -> None:
    """The prior's x and y count from `reference` if there is one."""
    centre, origin, step, std = None, (prior.mean.x, prior.mean.y), scan.step, prior.std
    if reference is not None:
        centre, origin = unproject(reference, *origin)[0], (0.0, 0.0)
    _place(state, scan, centre)
    position, velocity = initiation.shared_spreads(prior, step.motion)
    step.range_prior, step.prior = None, prior
    step_builder.begin(step, origin, velocity**2, position, max(std.x, std.y))
    _open(state, scan, reacquired=False)


def crossing_m(model: StatedModel, scans: list[Scan]) -> float | None:
    """How far along the last scan's first measurement the other sensors' latest ones cross it."""
    first = scans[-1].measurements[0]
    others = {
        each.sensor: each
        for scan in scans
        for each in scan.measurements
        if each.sensor != first.sensor and not each.follows
    }
    detections = [
        each.detection(first.own_centre, model.sensor_of(each).noise) for each in (first, *others.values())
    ]
    crossed = initiation.crossing_range(detections, model.known_height)
    return crossed[0] if crossed else None


def _place(state: WindowState, scan: Scan, centre: Place | None) -> None:
    scan.place(centre)
    fill_inputs(state.settings, scan)
    scan.step.turn = 0.0


def _open(state: WindowState, scan: Scan, reacquired: bool) -> None:
    clear(state.prediction)
    if prior := scan.step.prior:
        state.prediction.position_cov = np.diag([prior.std.x, prior.std.y, 0.0]) ** 2
    scan.renewal, scan.doubt, scan.reacquired = 1.0, 0, reacquired
    scan.health.start(scan.readings[0], scan.time)
    open_level(state, 0.0, True, prior is not None)
