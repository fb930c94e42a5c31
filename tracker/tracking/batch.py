"""First answers for many tracks, in one compiled call."""

from collections.abc import Sequence

from tracker.compiling.decorators import kernel
from tracker.compiling.records import Record, links
from tracker.tracking.step.advance import advance
from tracker.tracking.step.proposal import TrackProposal
from tracker.tracking.track import Track


class Batch(Record):
    """`run` may be called on any thread, so long as no other touches these tracks until it returns.

    It is only a shortcut, and never changes a result. Each track later does for itself whatever was unusual.
    """

    proposals: Sequence[TrackProposal] = links()

    def __init__(self, tracks: Sequence[Track]) -> None:
        super().__init__([track.window.proposal for track in tracks])

    @kernel(nogil=True)
    def run(self) -> None:
        """Draw each track's first answer, and work out the figures of its estimate."""
        for proposal in self.proposals:
            advance(proposal, 0.0)
