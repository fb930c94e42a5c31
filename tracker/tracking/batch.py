"""The first answers of many tracks, drawn in one call."""

from collections.abc import Sequence

from tracker.tracking.track import Track


class Batch:
    """A shortcut that never changes a result. No other thread may touch its tracks while it runs."""

    def __init__(self, tracks: Sequence[Track]) -> None:
        self._tracks = tracks

    def run(self) -> None:
        for track in self._tracks:
            track.window.draw()
