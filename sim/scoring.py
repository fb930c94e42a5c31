"""How far estimates lie from the truth, and how often their 95% ellipses hold it."""

from collections.abc import Iterable, Mapping

import msgspec
import numpy as np

from tracker.errors import InputError
from tracker.formats.read.truth import TruthTrack, truth_for, truth_of
from tracker.messages import Estimate

Miss = tuple[float, bool] | None


class Scores(msgspec.Struct, frozen=True, omit_defaults=True):
    """`count` finals were scored and `unscored` had no truth. The whole pools the finals of all `tracks`."""

    rmse_m: float
    median_m: float
    max_m: float
    coverage: float
    count: int
    unscored: int
    tracks: dict[str, "Scores"] = msgspec.field(default_factory=dict)


def score_estimates(estimates: Iterable[Estimate], truths: Mapping[str, TruthTrack]) -> Scores:
    """Score the last final of each track and time against the truth, interpolated to that time."""
    misses: dict[str, dict[float, Miss]] = {}
    for estimate in estimates:
        if estimate.final:
            truth = truth_of(truths, estimate)
            misses.setdefault(estimate.track, {})[estimate.time] = truth.miss(estimate) if truth else None
    scored = {name: list(own.values()) for name, own in sorted(misses.items()) if any(own.values())}
    if not scored:
        raise InputError(f"no estimate can be scored: {_why_none(misses, truths)}")
    tracks = {name: _scores(own, {}) for name, own in scored.items()}
    return _scores([miss for own in misses.values() for miss in own.values()], tracks)


def _scores(misses: list[Miss], tracks: dict[str, Scores]) -> Scores:
    errors, inside = np.array([miss for miss in misses if miss]).T
    figures = np.sqrt(np.mean(errors**2)), np.median(errors), errors.max(), inside.mean()
    rmse_m, median_m, max_m, coverage = map(float, figures)
    return Scores(rmse_m, median_m, max_m, coverage, len(errors), len(misses) - len(errors), tracks)


def _why_none(misses: dict[str, dict[float, Miss]], truths: Mapping[str, TruthTrack]) -> str:
    for name, own in misses.items():
        if truth := truth_for(truths, name):
            return (
                f"they run from time {min(own):.3f} to {max(own):.3f}, and the truth from "
                f"{truth.times[0]:.3f} to {truth.times[-1]:.3f}"
            )
    if not misses:
        return "none is final"
    return f"their tracks are {sorted(misses)[:10]}, and the truth's are {sorted(truths)[:10]}"
