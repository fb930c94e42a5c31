"""Sort bearings into groups, each of which gives one fix."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

from tracker.config import Config
from tracker.errors import BearingError
from tracker.locating.occasions import GAP_S
from tracker.messages import Bearing
from tracker.models.geodesy import Place
from tracker.models.grid import grid_of
from tracker.models.measuring import Measurement, measure
from tracker.models.towing import Towing

Labels = tuple[str, ...]
Refusal = Callable[[Bearing, BearingError], None]

_TIME_STEP_S = 1e-6  # Parts two fixes of one track that end together, since readers keep one for each time.


class Group(NamedTuple):
    """`track` and `time` name the fix, and no two groups share both.

    `reference` is the (lat, lon) from which a geographic fix's x and y count. It is None on a plane.
    """

    track: str
    time: float
    labels: dict[str, str]
    bearings: list[Bearing]
    measurements: list[Measurement]  # Of each one's direction.
    reference: Place | None
    has_times: bool


def make_groups(
    bearings: Iterable[tuple[Bearing, Labels]],
    config: Config,
    by: Sequence[str] = (),
    gap_s: float | None = None,
    *,
    has_times: bool = True,
    on_refused: Refusal | None = None,
) -> list[Group]:
    """Part bearings, which come in time order, by track, by their labels and at each gap over `gap_s`.

    Without `gap_s`, labelled bearings are never parted at a gap, and others at six hours.
    """
    grid = grid_of(config.input)
    config = grid.with_prior(config) if grid else config
    gap_s = gap_s or (math.inf if by else GAP_S)
    runs: dict[tuple[str, Labels], list[list[tuple[Bearing, Measurement]]]] = {}
    firsts: dict[str, Measurement] = {}
    # Without times, a towed sensor's path is in the order of the rows, and is known only as they come.
    bearings = list(bearings)
    towing = Towing.of((each for each, _ in bearings if has_times), config, grid)
    for bearing, labels in bearings:
        try:
            settings = config.sensor(bearing.sensor)
            measurement, *_ = measure(towing.moved(bearing, settings, grid), settings, grid)
            if firsts.setdefault(bearing.track, measurement).geographic != measurement.geographic:
                raise BearingError("mixed_frames", f"track {bearing.track!r} mixes x and y with lat and lon")
        except BearingError as error:
            if on_refused is None:
                raise
            on_refused(bearing, error)
            continue
        if not has_times:
            towing.remember(bearing, settings, grid)
        own = runs.setdefault((bearing.track, labels), [])
        if not own or bearing.time - own[-1][-1][0].time > gap_s:
            own.append([])
        own[-1].append((bearing, measurement))

    groups = []
    for (track, labels), own in runs.items():
        name = "|".join(labels) if track == "default" and any(labels) else track
        reference = _reference(firsts[track], config)
        for occasion, run in enumerate(own, 1):
            named = dict(zip(by, labels, strict=True)) if by else {"track": track}
            if gap_s < math.inf:
                named.setdefault("occasion", str(occasion))
            messages, measurements = [each for each, _ in run], [each for _, each in run]
            groups.append(
                Group(name, measurements[-1].time, named, messages, measurements, reference, has_times)
            )
    groups.sort(key=lambda group: (group.time, _natural(group.track), *map(_natural, group.labels.values())))
    return list(_with_distinct_times(groups))


def _reference(first: Measurement, config: Config) -> Place | None:
    """As for a track: the prior's place, or else the first sensor's."""
    if not first.geographic:
        return None
    mean = config.prior.mean if config.prior else None
    return (mean.lat, mean.lon) if mean and mean.lat is not None and mean.lon is not None else first.place


def _natural(text: str) -> tuple[int, str]:
    """Puts group 9 before group 10."""
    return len(text) if text.isdecimal() else 0, text


def _with_distinct_times(groups: list[Group]) -> Iterator[Group]:
    """Without times, each track's fixes are numbered from 0."""
    latest: dict[str, float] = {}
    for group in groups:
        time, last = group.time, latest.get(group.track, -math.inf)
        if time <= last:
            time = max(last + (_TIME_STEP_S if group.has_times else 1.0), math.nextafter(last, math.inf))
        latest[group.track] = time
        yield group._replace(time=time)
