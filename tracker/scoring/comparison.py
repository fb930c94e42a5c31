"""Chooses how to match estimates with their truth."""

import logging
import math
from collections.abc import Iterable, Mapping

from tracker.errors import InputError
from tracker.formats.read.truth import TruthTrack, truth_of
from tracker.messages import Estimate
from tracker.scoring.figures import Scores
from tracker.scoring.labelled import score_by_name
from tracker.scoring.left_out import LeftOut
from tracker.scoring.unlabelled import guess_cutoff_m, score_by_place

log = logging.getLogger(__name__)


def score(
    estimates: Iterable[Estimate],
    truths: Mapping[str, TruthTrack],
    *,
    cutoff: float | None = None,
    leave_out: str | Iterable[str] = (),
) -> Scores:
    """Compare the final estimates with the truth.

    Tracks meet the truth of the same name. They are matched by place instead, and GOSPA is worked out, if
    they come from association or there is a `cutoff`, in metres. `leave_out` has rules such as "x<2.1".
    """
    if cutoff is not None and not 0 < cutoff < math.inf:
        raise InputError(f"the cutoff is {cutoff}; it must be a distance in metres, above 0")
    if not (finals := [estimate for estimate in estimates if estimate.final]):
        raise InputError("no estimate can be scored: none is final")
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
