"""How far estimates lie from the truth. `tracker.score` does more; these are its older names."""

from collections.abc import Iterable, Mapping

from tracker.formats.read.truth import TruthTrack
from tracker.messages import Estimate
from tracker.scoring import Scores
from tracker.scoring.labelled import score_by_name

__all__ = ["Scores", "score_estimates"]


def score_estimates(estimates: Iterable[Estimate], truths: Mapping[str, TruthTrack]) -> Scores:
    """Score the last final of each track and time, flagged or not, against the truth at that time."""
    return score_by_name(estimates, truths, set_apart=False)
