"""Reads estimates and their truth, and chooses how to match them."""

import logging
import math
import os
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from msgspec.structs import replace

from tracker.config import Config
from tracker.errors import InputError
from tracker.formats.read.estimates import iter_finals
from tracker.formats.read.readers import Source
from tracker.formats.read.truth import TruthPoint, TruthTrack, read_truth, truth_of, truth_tracks
from tracker.messages import Estimate
from tracker.scoring.figures import Scores
from tracker.scoring.labelled import score_by_name
from tracker.scoring.left_out import LeftOut
from tracker.scoring.unlabelled import guess_cutoff_m, score_by_place

log = logging.getLogger(__name__)


def score(
    estimates: str | os.PathLike[str] | Iterable[Estimate],
    truth: Source | Mapping[str, TruthTrack] | Sequence[TruthPoint],
    config: Config | None = None,
    *,
    cutoff: float | None = None,
    leave_out: str | Iterable[str] = (),
) -> Scores:
    """Compare estimates with the truth. Either may be a path, and the truth a table, read by `config.input`.

    Tracks meet the truth of the same name. They are matched by place instead, and GOSPA is worked out, if
    they come from association or there is a `cutoff`, in metres. `leave_out` has rules such as "x<2.1".
    """
    if cutoff is not None and not 0 < cutoff < math.inf:
        raise InputError(f"the cutoff is {cutoff}; it must be a distance in metres, above 0")
    finals = _finals(iter_finals(estimates) if isinstance(estimates, str | os.PathLike) else estimates)
    truths = _truths(truth, config or Config(), list(finals[0].group or ()))
    some_truth = next(iter(truths.values()))
    left_out = LeftOut(leave_out, some_truth.geographic)
    if cutoff is None and not _is_unlabelled(finals, truths):
        finals = [estimate for estimate in finals if not left_out.holds(left_out.place(estimate))]
        if not finals:
            raise InputError("no estimate can be scored: all lie in the area that is left out")
        return score_by_name(finals, truths)
    some_truth.miss(finals[0])  # Refuses a truth in the wrong frame.
    _check_times(finals, truths)
    if cutoff is None:
        cutoff = guess_cutoff_m(truths)
        log.warning(
            "Tracks are matched with targets by place, up to %g m apart, a tenth of the truth's extent; "
            "--cutoff sets that distance",
            cutoff,
        )
    return score_by_place(finals, truths, float(cutoff), left_out)


def _finals(estimates: Iterable[Estimate]) -> list[Estimate]:
    """The finals, without the bulky parts that no score reads."""
    finals = []
    for estimate in estimates:
        if not isinstance(estimate, Estimate):
            raise TypeError(
                f"the estimates must be a path or Estimate objects, not {type(estimate).__name__}"
            )
        if estimate.final:
            finals.append(replace(estimate, bearings=[], levels=[], learned=None))
    if not finals:
        raise InputError("no estimate can be scored: none is final")
    return finals


def _truths(truth: Any, config: Config, by: list[str]) -> Mapping[str, TruthTrack]:
    if isinstance(truth, Mapping) and truth and all(isinstance(own, TruthTrack) for own in truth.values()):
        return truth
    if isinstance(truth, list | tuple) and truth and all(isinstance(row, TruthPoint) for row in truth):
        return truth_tracks(truth)
    return read_truth(truth, config.input, by=by)


def _is_unlabelled(finals: list[Estimate], truths: Mapping[str, TruthTrack]) -> bool:
    if any(estimate.source for estimate in finals):
        return True
    if len(truths) == 1 or finals[0].group is not None:
        return False
    return not any(truth_of(truths, estimate) for estimate in finals)


def _check_times(finals: list[Estimate], truths: Mapping[str, TruthTrack]) -> None:
    times = [estimate.time for estimate in finals]
    first = min(truth.times[0] for truth in truths.values())
    last = max(truth.times[-1] for truth in truths.values())
    moving = any(len(truth.times) > 1 for truth in truths.values())
    if moving and (max(times) < first or last < min(times)):
        raise InputError(
            f"no estimate can be scored: they run from time {min(times):.3f} to {max(times):.3f}, "
            f"and the truth from {first:.3f} to {last:.3f}"
        )
