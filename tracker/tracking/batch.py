"""First answers for many tracks, in one compiled call."""

from collections.abc import Sequence

from tracker.compiling.decorators import kernel
from tracker.compiling.records import Record, link, links
from tracker.tracking.blocks import ALONE, Job
from tracker.tracking.stepping import advance
from tracker.tracking.track import Track
from tracker.tracking.window_state import WindowState


class Batch(Record):
    """`run` may be called on any thread, so long as no other touches these tracks until it returns.

    It is only a shortcut, and never changes a result. Each track later does for itself whatever was unusual.
    """

    states: Sequence[WindowState] = links()
    job: Job = link()

    def __init__(self, tracks: Sequence[Track]) -> None:
        super().__init__([track.window.state for track in tracks], ALONE)

    @kernel(nogil=True)
    def run(self) -> None:
        """Draw each track's first answer, and work out the figures of its estimate."""
        for state in self.states:
            advance(state, 0.0, self.job)
