"""Test whether bearings that miss are a manoeuvre, before they count as outliers.

A target that has long been calm has few agile particles, so its manoeuvre looks like a run of outliers. When
successive scans miss, the window is drawn again from the first of them, with half the particles in a faster
manoeuvre. The weights then keep whichever half explains the bearings better.
"""

from collections.abc import Sequence

from tracker.compiling.decorators import subroutine
from tracker.tracking.scans.scan import Scan

_RECENT, _MISSES = 4, 2  # With one bearing in twenty wild, chance gives this once in seventy scans.
_SILENT_GAPS = 20.0  # Random arrivals leave so long a gap about once in 10,000.
_KNOWN_TO_MISS = 0.55  # A sensor's score after four misses in a row. From then on the fault is its own.


@subroutine
def is_surprise(missed: bool, score: float) -> bool:
    return missed and score < _KNOWN_TO_MISS


@subroutine
def is_surprised(scan: Scan) -> bool:
    """Of a scan whose health is up to date."""
    scores = scan.health.scores
    for reading in scan.readings:
        index = scan.health.index_of(reading.sensor.key)
        if is_surprise(reading.missed, scores[index].missed if index < len(scores) else 0.0):
            return True
    return False


def first_miss(scans: Sequence[Scan]) -> int | None:
    """The index to draw again from, if the latest scans call for it. The oldest has no parent to use."""
    if not (scans and scans[-1].surprised) or any(scan.alert for scan in scans[-_RECENT - 1 :]):
        return None
    misses = [index for index in range(max(len(scans) - _RECENT, 0), len(scans)) if scans[index].surprised]
    is_enough = len(misses) >= _MISSES or _follows_silence(scans)
    return next((index for index in misses if index), None) if is_enough else None


def _follows_silence(scans: Sequence[Scan]) -> bool:
    """The target has then had time to change its ways, so one miss is more likely that than an outlier."""
    if len(scans) <= _RECENT:
        return False
    usual_gap_s = (scans[-2].time - scans[0].time) / (len(scans) - 2)
    return scans[-1].time - scans[-2].time > _SILENT_GAPS * usual_gap_s
