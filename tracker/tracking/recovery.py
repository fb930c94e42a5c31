"""Give bearings that miss a second hearing before they count as outliers.

A target that has long been calm has few agile particles, so its manoeuvre looks like a run of outliers. When
successive scans miss, the window is drawn again from the first of them, with half the particles in a faster
manoeuvre. The weights then keep whichever half explains the bearings better.
"""

from collections.abc import Sequence

from tracker.tracking.scan import Scan

_RECENT, _MISSES = 4, 2  # With one bearing in twenty wild, chance gives this once in seventy scans.
_KNOWN_TO_MISS = 0.55  # A sensor's score after four misses in a row. From then on the fault is its own.


def missed(scan: Scan) -> bool:
    findings = scan.findings
    return True in findings.misses and any(
        miss and findings.health.scores[each.sensor].missed < _KNOWN_TO_MISS
        for each, miss in zip(scan.measurements, findings.misses, strict=True)
    )


def first_miss(scans: Sequence[Scan]) -> int | None:
    """The index to draw again from, if the latest scans call for it. The oldest has no parent to use."""
    if not (scans and missed(scans[-1])) or any(scan.alert for scan in scans[-_RECENT - 1 :]):
        return None
    misses = [index for index in range(max(len(scans) - _RECENT, 0), len(scans)) if missed(scans[index])]
    return next((index for index in misses if index), None) if len(misses) >= _MISSES else None
