"""Add the height to an estimate."""

import math

import numpy as np
from msgspec.structs import replace

from tracker.filters.variance import student_multiplier
from tracker.messages import Estimate, Sighting
from tracker.models.climbing import Z
from tracker.models.cloud import Cloud
from tracker.models.geodesy import turned
from tracker.models.height.step import HeightStep
from tracker.models.measurements import elevation
from tracker.tracking.scan import Scan

_NORMAL_95 = 1.96


def with_height(estimate: Estimate, scan: Scan, cloud: Cloud, turn: float) -> Estimate:
    """`turn` takes the directions of the cloud's plane to those of the estimate's `cov`."""
    heights, step = cloud.heights, cloud.step.height
    assert heights is not None and step is not None
    own_variance, variances = heights.cov_xyz(cloud.cov).item(2, 2), heights.mc_var
    if cloud.carries:
        carried = (heights.slopes @ cloud.carried_error[:2, :2] * heights.slopes).sum(axis=1)
        variances = variances + carried.clip(0)
    if turn:
        heights = heights._replace(
            slopes=np.column_stack(turned(heights.slopes[:, 0], heights.slopes[:, 1], turn))
        )
    cov = heights.cov_xyz(estimate.cov)
    cov[2, 2] += _unseen_variance(step)
    (z, vz), ((low, high), (sinking, rising)) = heights.mean.tolist(), heights.limits()
    middle = z + (low + high) / 2
    half = math.hypot((high - low) / 2, _NORMAL_95 * math.sqrt(max(cov.item(2, 2) - own_variance, 0.0)))
    z_variance, vz_variance = variances.tolist()
    z_half, vz_half = (student_multiplier(cloud.families) * np.sqrt(variances)).tolist()
    return replace(
        estimate,
        state=replace(estimate.state, z=z, vz=vz),
        cov_xyz=cov.tolist(),
        bands=replace(estimate.bands, z=(middle - half, middle + half), vz=(vz + sinking, vz + rising)),
        mc_var=replace(estimate.mc_var, z=z_variance, vz=vz_variance),
        mc_interval=replace(
            estimate.mc_interval, z=(z - z_half, z + z_half), vz=(vz - vz_half, vz + vz_half)
        ),
        bearings=_sightings(estimate.bearings, scan, cloud, heights.mean.item(Z)),
    )


def unseen_range_cov(scan: Scan, x: float, y: float) -> tuple[float, float, float]:
    """xx, xy and yy of a range that rests on a known height alone, whose own error never averages out."""
    step = scan.step.height
    if step is None or not (scan.has_learned and scan.is_calibrated) or scan.calibration.crossed:
        return 0.0, 0.0, 0.0
    sensor = scan.learner.heard[scan.learner.heard["time"].argmax()]
    east, north = step.range_doubt * (x - float(sensor["x"])), step.range_doubt * (y - float(sensor["y"]))
    return east * east, east * north, north * north


def _unseen_variance(step: HeightStep) -> float:
    """Of the lasting errors that lift every ray alike. The filters take them for a change of height.

    A sensor counts for less the longer it has been silent.
    """
    witnesses, std = step.witnesses.values(), step.known.std if step.known else math.inf
    latest = max(each.time for each in witnesses)
    information = sum(
        math.exp((each.time - latest) / each.correlation_s) / (each.error_m**2 + 1e-100) for each in witnesses
    )
    return 1 / (information + 1 / (std * std + 1e-100))


def _sightings(sightings: list[Sighting], scan: Scan, cloud: Cloud, z: float) -> list[Sighting]:
    sightings = list(sightings)
    for index, (measurement, line) in enumerate(zip(scan.measurements, cloud.step.lines, strict=True)):
        if (own := measurement.elevation) is not None:
            residual = elevation.residual(own, line.range_m(*cloud.position), z)
            degrees = {
                "elevation_deg": math.degrees(own.angle),
                "elevation_residual_deg": math.degrees(residual),
            }
            sightings[index] = replace(sightings[index], z=own.z, **degrees)
    return sightings
