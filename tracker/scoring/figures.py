"""How far each estimate missed, and the figures that sum up many misses."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import msgspec
import numpy as np

from tracker.formats.read.estimates import NO_COVARIANCE
from tracker.formats.read.truth import TruthTrack, ground_m
from tracker.messages import Estimate

_CHI_SQUARED_95_3D = 7.814727903251179  # The 95% point, for three degrees of freedom.


class HeightScores(msgspec.Struct, frozen=True):
    """Errors in height alone, then in three dimensions. `coverage_3d` is that of the 95% ellipsoid."""

    count: int
    rmse_m: float
    median_m: float
    rmse_3d_m: float
    median_3d_m: float
    p99_3d_m: float
    coverage_3d: float


class Scores(msgspec.Struct, frozen=True, omit_defaults=True):
    """Horizontal errors of `count` estimates; `unscored` more had no truth. The whole pools all `tracks`.

    `width` is the median ellipse's equal-area radius over the median error; an honest Gaussian has 2.1.
    Estimates flagged `range_unobservable` are scored in the field of that name and nowhere else, unless
    there are no others, which `only_unobservable` says. The fields from `gospa_m` on are for many targets.
    """

    rmse_m: float
    median_m: float
    max_m: float
    coverage: float
    count: int
    unscored: int
    tracks: dict[str, "Scores"] = msgspec.field(default_factory=dict)
    p99_m: float | None = None
    width: float | None = None
    mode_median_m: float | None = None
    height: HeightScores | None = None
    range_unobservable: "Scores | None" = None
    only_unobservable: bool = False
    gospa_m: float | None = None
    gospa_by_time_m: float | None = None
    cutoff_m: float | None = None
    missed: float | None = None
    false: float | None = None
    switches: int | None = None


class Miss(NamedTuple):
    """One estimate against the truth. `up_m` is NaN unless both have a height, `mode_m` without a mode.

    `inside` and `inside_3d` are 1 or 0, or NaN if the estimate states no covariance.
    """

    error_m: float
    inside: float
    radius_m: float
    unobservable: bool
    mode_m: float
    up_m: float
    inside_3d: float


def miss_of(estimate: Estimate, truth: TruthTrack) -> Miss | None:
    """None outside the truth's span."""
    found = truth.miss(estimate)
    if found is None:
        return None
    radius_m = math.sqrt(estimate.ellipse.major_m * estimate.ellipse.minor_m)
    unobservable = "range_unobservable" in estimate.flags
    miss = Miss(*found, radius_m, unobservable, _mode_error(estimate, truth), *_in_height(estimate, truth))
    return miss._replace(inside=math.nan, inside_3d=math.nan) if NO_COVARIANCE in estimate.flags else miss


def _mode_error(estimate: Estimate, truth: TruthTrack) -> float:
    mode = estimate.mode
    if mode is None:
        return math.nan
    return math.dist((mode.x, mode.y), truth.beside(estimate)) * ground_m(estimate)


def _in_height(estimate: Estimate, truth: TruthTrack) -> tuple[float, bool]:
    z, cov_xyz = estimate.state.z, estimate.cov_xyz
    if z is None or truth.heights is None:
        return math.nan, False
    up_m = float(truth.height_at(estimate.time)[0]) - z
    offset = np.array([*(truth.beside(estimate) - (estimate.state.x, estimate.state.y)), up_m])
    if cov_xyz is None or not np.linalg.det(cov_xyz) > 0:
        return up_m, not offset.any()
    return up_m, bool(offset @ np.linalg.solve(cov_xyz, offset) <= _CHI_SQUARED_95_3D)


def summary(misses: Sequence[Miss], unscored: int = 0) -> Scores:
    """With no misses, the figures are NaN."""
    if not misses:
        return Scores(math.nan, math.nan, math.nan, math.nan, 0, unscored)
    errors, inside, radii, _, modes, ups, inside_3d = np.array(misses).T
    median_m = float(np.median(errors))
    raised = ~np.isnan(ups)
    return Scores(
        _rms(errors),
        median_m,
        float(errors.max()),
        float(inside.mean()),
        len(errors),
        unscored,
        p99_m=float(np.quantile(errors, 0.99)),
        width=float(np.median(radii)) / median_m if median_m and not np.isnan(inside).any() else None,
        mode_median_m=None if np.isnan(modes).all() else float(np.nanmedian(modes)),
        height=_height_scores(errors[raised], ups[raised], inside_3d[raised]) if raised.any() else None,
    )


def _height_scores(errors: np.ndarray, ups: np.ndarray, inside: np.ndarray) -> HeightScores:
    distances = np.hypot(errors, ups)
    median_m, p99_m = np.quantile(distances, [0.5, 0.99]).tolist()
    in_height = _rms(ups), float(np.median(abs(ups)))
    return HeightScores(len(ups), *in_height, _rms(distances), median_m, p99_m, float(inside.mean()))


def _rms(errors: np.ndarray) -> float:
    return float(np.sqrt(np.mean(errors**2)))
