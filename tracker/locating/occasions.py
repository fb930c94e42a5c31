"""Notice a recording that holds separate occasions, which `replay` would join and `locate` keeps apart."""

import logging
from collections import Counter
from collections.abc import Iterable

from tracker.config import Config
from tracker.config.tracking import Motion
from tracker.messages import Bearing

log = logging.getLogger(__name__)

GAP_S = 6 * 3600.0  # Longer than a round of hand-held bearings, and shorter than a night.
_HAND_HELD = 10  # Bearings on an occasion, on average. So few say nothing of how a target moves.


def suggest_locate(bearings: Iterable[Bearing], config: Config) -> None:
    """Warn if a target that is still, or may well be, was heard on several occasions."""
    is_still = config.motion.kind == "still"
    if not is_still and config.motion != Motion():
        return
    latest: dict[str, float] = {}
    counts: Counter[str] = Counter()
    gaps: Counter[str] = Counter()
    for bearing in bearings:
        if bearing.time - latest.get(bearing.track, bearing.time) > GAP_S:
            gaps[bearing.track] += 1
        latest[bearing.track] = bearing.time
        counts[bearing.track] += 1
    for track, count in gaps.most_common():
        if is_still or counts[track] <= _HAND_HELD * (count + 1):
            log.warning(
                "Warning: track %r was heard on %d occasions over six hours apart, which replay joins into "
                "one %s. For one fix on each occasion, run `tracker locate` with the same file and settings.",
                *(track, count + 1, "still point" if is_still else "path"),
            )
            return
