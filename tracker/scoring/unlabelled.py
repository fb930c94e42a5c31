"""Scores for tracks whose names say nothing of which target they follow.

GOSPA is the generalised optimal sub-pattern assignment metric, here with p = 1 and alpha = 2. Tracks and
targets are paired to make it least. A pair costs its distance, and whatever is left over costs half the
cutoff, so no pair is farther apart than the cutoff.
"""

import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
from msgspec.structs import replace
from numpy.typing import NDArray
from scipy.optimize import linear_sum_assignment

from tracker.errors import InputError
from tracker.formats.read.truth import TIME_SLACK_S, TruthTrack
from tracker.messages import Estimate
from tracker.scoring.figures import Miss, Scores, miss_of, summary
from tracker.scoring.left_out import LeftOut

Places = NDArray[np.float64]


def score_by_place(
    estimates: Sequence[Estimate], truths: Mapping[str, TruthTrack], cutoff_m: float, left_out: LeftOut
) -> Scores:
    """Pair each track's latest estimate with the targets, at each time of the truth.

    `estimates` are finals. The errors are those of the pairs, and `tracks` has the targets' names.
    """
    geographic = next(iter(truths.values())).geographic
    frames = _frames(truths, estimates)
    misses: dict[str, list[Miss]] = {name: [] for name in sorted(truths)}
    present: Counter[str] = Counter()
    switches: Counter[str] = Counter()
    partners: dict[str, str] = {}
    costs, counts, false = [], [], 0
    for (time, frame), latest in zip(frames.items(), _latest(estimates, list(frames)), strict=True):
        targets = [name for name, place in frame.items() if not left_out.holds(place)]
        tracks = [estimate for estimate in latest if not left_out.holds(left_out.place(estimate))]
        distances = distances_m(
            np.reshape([frame[name] for name in targets], (-1, 2)),
            np.reshape([left_out.place(estimate) for estimate in tracks], (-1, 2)),
            geographic,
        )
        pairs, cost = assign(distances, cutoff_m)
        for row, column in pairs:
            name, estimate = targets[row], tracks[column]
            switches[name] += partners.get(name, estimate.track) != estimate.track
            partners[name] = estimate.track
            if miss := miss_of(replace(estimate, time=time), truths[name]):
                misses[name].append(miss)
        present.update(targets)
        false += len(tracks) - len(pairs)
        costs.append(cost)
        counts.append(len(targets))
    if not present:
        raise InputError("no estimate can be scored: the whole truth lies in the area that is left out")
    by_target = {
        name: replace(summary(own), missed=1 - len(own) / present[name], switches=switches[name])
        for name, own in misses.items()
        if present[name]
    }
    whole = summary([miss for own in misses.values() for miss in own])
    return replace(
        whole,
        tracks=by_target,
        gospa_m=sum(costs) / sum(counts),
        gospa_by_time_m=float(np.mean([cost / n for cost, n in zip(costs, counts, strict=True) if n])),
        cutoff_m=cutoff_m,
        missed=1 - whole.count / sum(counts),
        false=false / sum(counts),
        switches=switches.total(),
    )


def assign(distances: NDArray[np.float64], cutoff_m: float) -> tuple[list[tuple[int, int]], float]:
    """The rows and columns of the best pairs, and GOSPA."""
    best = zip(*linear_sum_assignment(np.minimum(distances, cutoff_m)), strict=True)
    pairs = [(int(row), int(column)) for row, column in best if distances[row, column] < cutoff_m]
    left_over = sum(distances.shape) - 2 * len(pairs)
    return pairs, float(sum(distances[pair] for pair in pairs)) + left_over * cutoff_m / 2


def distances_m(first: Places, second: Places, geographic: bool) -> NDArray[np.float64]:
    """From each of the first places to each of the second."""
    starts, ends = np.broadcast_arrays(first[:, None], second[None])
    if not geographic or not starts.size:
        return np.linalg.norm(starts - ends, axis=2)
    from pyproj import Geod

    (from_lat, from_lon), (lat, lon) = starts.reshape(-1, 2).T, ends.reshape(-1, 2).T
    return np.reshape(Geod(ellps="WGS84").inv(from_lon, from_lat, lon, lat)[2], starts.shape[:2])


def guess_cutoff_m(truths: Mapping[str, TruthTrack]) -> float:
    """A tenth of the truth's extent, to one figure."""
    places = np.concatenate([truth.positions for truth in truths.values()])
    geographic = next(iter(truths.values())).geographic
    farthest = places[distances_m(places[:1], places, geographic).argmax()]
    extent_m = distances_m(farthest[None], places, geographic).max()
    return float(f"{extent_m / 10:.1g}") or 1.0


def _frames(truths: Mapping[str, TruthTrack], estimates: Sequence[Estimate]) -> dict[float, dict[str, list]]:
    """Each time of the truth, in order, with the targets that are there and their places.

    If the targets are logged together, one that has no row at a time is away. If each is logged at times of
    its own, it is interpolated to the others' times.
    """
    times, rows = np.unique(np.concatenate([truth.times for truth in truths.values()]), return_counts=True)
    spanning = sum((truth.times[0] <= times) & (times <= truth.times[-1]) for truth in truths.values())
    shared = np.asarray(spanning) > 1
    together = bool(shared.any() and np.mean(rows[shared] > 1) > 0.5)
    if all(len(truth.times) == 1 for truth in truths.values()):  # Targets that never move.
        times, together = np.unique([estimate.time for estimate in estimates]), False
    frames: dict[float, dict[str, list]] = {time: {} for time in times.tolist()}
    for name, truth in truths.items():
        own = truth.times if together else times
        for time, place in zip(own.tolist(), truth.at(own).tolist(), strict=True):
            if not math.isnan(place[0]):
                frames[time][name] = place
    return frames


def _latest(estimates: Sequence[Estimate], times: Sequence[float]) -> Iterator[list[Estimate]]:
    """At each time, the latest estimate of each track that has begun and not ended.

    A track that states no status ends after its last estimate.
    """
    ordered = sorted(estimates, key=lambda estimate: estimate.time)
    last_times = {estimate.track: estimate.time for estimate in ordered}
    latest: dict[str, Estimate] = {}
    at = 0

    def goes_on(estimate: Estimate, time: float) -> bool:
        if estimate.status:
            return estimate.status != "ended"
        return time <= last_times[estimate.track] + TIME_SLACK_S

    for time in times:
        while at < len(ordered) and ordered[at].time <= time + TIME_SLACK_S:
            latest[ordered[at].track] = ordered[at]
            at += 1
        latest = {name: estimate for name, estimate in latest.items() if goes_on(estimate, time)}
        yield list(latest.values())
