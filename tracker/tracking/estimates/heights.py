"""Add the height to an estimate."""

import math

import numpy as np
from msgspec.structs import replace

from tracker.filters.variance import student_multiplier
from tracker.messages import Estimate, Sighting
from tracker.models.cloud import Cloud
from tracker.models.geodesy import turned
from tracker.models.geometry import residual
from tracker.models.kinds import BEARING, ELEVATION
from tracker.models.motion.height import Z
from tracker.tracking.scans.scan import Scan

_NORMAL_95 = 1.96


def with_height(estimate: Estimate, scan: Scan, cloud: Cloud, turn: float) -> Estimate:
    """`turn` takes the directions of the cloud's plane to those of the estimate's `cov`."""
    heights = cloud.heights
    assert heights is not None
    own_variance, variances = heights.cov_xyz(cloud.cov).item(2, 2), heights.mc_var
    if cloud.carries:
        carried = (heights.slopes @ cloud.carried_error[:2, :2] * heights.slopes).sum(axis=1)
        variances = variances + carried.clip(0)
    if turn:
        heights = heights._replace(
            slopes=np.column_stack(turned(heights.slopes[:, 0], heights.slopes[:, 1], turn))
        )
    cov = heights.cov_xyz(estimate.cov)
    cov[2, 2] += _unseen_variance(scan)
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


def _unseen_variance(scan: Scan) -> float:
    """Of the lasting errors that lift every ray alike. The filters take them for a change of height.

    A sensor counts for less the longer it has been silent.
    """
    own, latest = scan.step.height, [each for each in scan.health.latest if each.lever_m]
    information = 1 / (own.std**2 + 1e-100) if own.known else 1e-100
    for each in latest:
        noise = each.detection.noise
        error_m = each.lever_m * math.hypot(noise.persistent, noise.bias, noise.unseen)
        information += math.exp((each.time - latest[-1].time) / noise.correlation_s) / (error_m**2 + 1e-100)
    return 1 / information


def _sightings(sightings: list[Sighting], scan: Scan, cloud: Cloud, z: float) -> list[Sighting]:
    sightings, index = list(sightings), -1
    for each in scan.step.detections:
        index += each.kind == BEARING
        if each.kind == ELEVATION:
            miss_deg = math.degrees(residual(each, *cloud.position, z, False))
            degrees = {"elevation_deg": math.degrees(each.value), "elevation_residual_deg": miss_deg}
            sightings[index] = replace(sightings[index], z=each.z, **degrees)
    return sightings
