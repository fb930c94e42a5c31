"""Work out the height's terms, in float64, from a step's inputs and the cloud that the step before left."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from tracker.compiling.records import Table
from tracker.filters.model import Array
from tracker.models import step_builder
from tracker.models.climbing import CLIMB_TERMS, ROWS, Climb, ClimbTerms, Z, mean_spring
from tracker.models.cloud import Cloud
from tracker.models.guided_proposal import fill_guide
from tracker.models.height import jitter
from tracker.models.height.step import HeightStep, HeightTerms, Witness
from tracker.models.inputs import HeightInputs
from tracker.models.measurements import elevation
from tracker.models.measurements.bearing import LineOfBearing
from tracker.models.measurements.elevation import Sight
from tracker.models.measurements.noise import REMEMBERED_SENSORS, ErrorFilters
from tracker.models.motion import LEAST, Transition
from tracker.models.step import Step

# After so many elevations in a row have missed, the height is wrong and not they. That is two fewer than make
# a sensor count as missing, so a lost height starts again and leaves the rest of the track alone.
_LOST_AFTER = 4
_STEEPEST_LEVER = 10.0  # Ranges of height for a radian. Nearer the vertical an elevation shows no height.


class Parent(NamedTuple):
    """The cloud before, and its prediction on the ground, whose mean is the new step's origin."""

    cloud: Cloud
    transition: Transition
    cov: Array
    jitter: Array


class _Forecast(NamedTuple):
    """The height before the new elevations."""

    z: float
    within: float  # The variance in a usual particle's own filter.
    cov: Array | None = None  # Of x, y and z. None at a start, which has no gate.


def range_lines(inputs: HeightInputs, lines: Sequence[LineOfBearing]) -> list[LineOfBearing]:
    """What the elevations say of the place on the ground, if the height is known."""
    if (known := inputs.known_height) is None:
        return []
    return [
        found for each in inputs.sights if (found := elevation.range_line(each, lines[each.index], known))
    ]


def likely_range_m(inputs: HeightInputs) -> float | None:
    """Where the first measurement's ray meets the known height, however noisy its elevation may be."""
    if inputs.known_height is None or not inputs.sights or inputs.sights[0].index:
        return None
    found = elevation.range_at(inputs.sights[0].elevation, 0.0, inputs.known_height)
    return found[0] if found else None


def add_height(inputs: HeightInputs, step: Step, parent: Parent | None) -> HeightStep:
    """To a step that is complete on the ground, once it or an earlier one has had an elevation."""
    if ranges := range_lines(inputs, lines := list(step.lines)):
        fill_guide(
            Table(LineOfBearing, items=lines + ranges), *step.origin, step.step_m, step.spread_m, step.guide
        )
        step.noise_dim = step_builder.noise_rows(step, parent is None)
    height = step.height_step = _height_step(inputs, step, parent)
    step.state_dim += height.rows - (parent.cloud.step.height_rows if parent else 0)
    step.height_rows, step.gives_range = height.rows, height.gives_range
    return height


def _height_step(inputs: HeightInputs, step: Step, parent: Parent | None) -> HeightStep:
    lines, origin, end_row = (
        step.lines,
        step.origin,
        step.state_dim,
    )  # The rows include any that the parent had.
    sights, known = inputs.sights, inputs.known_height
    before = parent.cloud.step.height if parent else None
    if before and not sights:
        known = before.known  # A change of the settings waits for an elevation.
    fresh = not before or known != before.known or (bool(sights) and before.miss_run >= _LOST_AFTER)
    sensor_z = sights[-1].elevation.z if sights or not before else before.sensor_z
    origin_z = before.origin if before and not fresh else known.mean if known else sensor_z
    row, filters = (before.row, before.errors.copy()) if before else (end_row, ErrorFilters())
    filters.first_row, filters.time = (
        end_row - 2 * len(filters.states) if before else end_row + ROWS,
        step.time,
    )

    motion, gap_s = step.motion, step.time - parent.cloud.step.time if parent else 0.0
    sensor = lines[-1].x - origin[0], lines[-1].y - origin[1], sensor_z - origin_z
    shared = Transition() if motion.learned else motion.transition(gap_s)
    kind = motion.learned, motion.manoeuvring, motion.speed, shared
    own = ClimbTerms(row, fresh, gap_s, *kind, known is not None, known.std if known else 0.0, *sensor)
    climbs, climb = np.array([own], CLIMB_TERMS), None
    if parent and not fresh:
        climb = mean_spring(parent.cloud.sample, climbs) if known else _free_climb(parent)
        forecast = _forecast(parent, climb, origin_z)
    else:
        forecast = _Forecast(known.mean, known.std**2) if known else _Forecast(math.nan, math.inf)

    terms, missed, run = [], [], before.miss_run if before and not fresh else 0
    witnesses, range_doubt = dict(before.witnesses) if before else {}, before.range_doubt if before else 0.0
    (z, within, cov), place = forecast, (*origin, origin_z)
    gives_range, spread = False, parent.cov.item(0, 0) + parent.cov.item(1, 1) if parent else 0.0
    for sight in sights:
        line = lines[sight.index]
        lever_m = _lever_m(sight, math.sqrt(line.range_m(*origin) ** 2 + spread))
        if cov is not None:
            run = run + 1 if elevation.misses(sight, line, origin, z, cov) else 0
            missed += [sight.index] * (run > 0)
        if within == math.inf:
            terms.append(elevation.placing_terms(sight, line, place))
            within = (lever_m * sight.noise.spread) ** 2
        else:
            found = elevation.terms_of(sight, line, place, filters, within / lever_m**2)
            terms.append(found._replace(farthest_m=elevation.farthest_m(sight, known)) if known else found)
            within *= terms[-1].variance / terms[-1].shared
        _note(witnesses, sight, step.time, lever_m)
        if known and elevation.range_at(sight.elevation, 0.0, known):
            lasting = elevation.range_at(sight.elevation, sight.unseen, known)
            gives_range, range_doubt = True, lasting[1] if lasting else elevation.VAGUEST_RANGE
    jitters = parent.jitter if parent and not fresh else jitter.NO_JITTER
    return HeightStep(
        row=row, origin=origin_z, known=known, sensor_z=sensor_z, climb=climb, errors=filters,
        terms=HeightTerms(climbs, jitters, np.array(terms, elevation.TERMS)), witnesses=witnesses,
        missed=missed, miss_run=run, gives_range=gives_range, range_doubt=range_doubt,
    )  # fmt: skip


def _free_climb(parent: Parent) -> Climb:
    reach, decay, zz, zv, vv = parent.transition
    scale = parent.cloud.speed**2
    return Climb(1.0, reach, 0.0, decay, scale * zz, scale * zv, scale * vv)


def _forecast(parent: Parent, climb: Climb, origin_z: float) -> _Forecast:
    """What the ground position gains in doubt over the gap has nothing to do with the height."""
    heights, ground = parent.cloud.heights, parent.cloud.cov[:2, :2]
    assert heights is not None
    ahead = np.array(climb[:2])
    slopes, cov = ahead @ heights.slopes, np.empty((3, 3))
    cov[:2, :2] = parent.cov[:2, :2]
    cov[2, :2] = cov[:2, 2] = slopes @ ground
    cov[2, 2] = slopes @ cov[2, :2] + ahead @ heights.left @ ahead + climb.zz
    z = origin_z + float(ahead @ heights.mean) - ahead.item(Z) * origin_z
    return _Forecast(z, max(float(ahead @ heights.within @ ahead), 0.0) + climb.zz, cov)


def _lever_m(sight: Sight, range_m: float) -> float:
    """The metres of height for a radian of elevation, along the ray."""
    return max(range_m, LEAST) * min(1 + math.tan(sight.elevation.angle) ** 2, _STEEPEST_LEVER)


def _note(witnesses: dict[str, Witness], sight: Sight, time: float, lever_m: float) -> None:
    noise = sight.noise
    witnesses.pop(sight.sensor, None)
    lasting = math.hypot(noise.persistent, noise.bias, sight.unseen)
    witnesses[sight.sensor] = Witness(time, lever_m * lasting, noise.correlation_s)
    if len(witnesses) > REMEMBERED_SENSORS:
        del witnesses[next(iter(witnesses))]
