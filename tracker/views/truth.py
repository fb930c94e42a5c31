"""The truth that a page draws beside the estimates."""

import math
from collections.abc import Callable, Mapping, Sequence

from tracker.config.input import Input
from tracker.errors import InputError
from tracker.formats.read.truth import TruthTrack, read_truth, truth_for
from tracker.messages import Estimate, Interval

State = Sequence[float]
"""(x, y), (x, y, z) or (x, y, vx, vy), in the frame of an estimate's `state`."""
Truth = Callable[[Estimate], State | Mapping[str, State] | None]
"""Gives the target's state, or by name those of all the targets that it may be, or None if unknown.

Raises `InputError` if it fits no estimate of that track.
"""


def nearest(truth: Truth, estimate: Estimate) -> tuple[str, State] | None:
    """The name and state of the true target that is nearest to the estimate."""
    found, here = truth(estimate), (estimate.state.x, estimate.state.y)
    states = {} if found is None else found if isinstance(found, Mapping) else {"": found}
    known = ((name, state) for name, state in states.items() if all(map(math.isfinite, state)))
    return min(known, key=lambda item: math.dist(item[1][:2], here), default=None)


def truth_from_file(path: str, settings: Input, span: Interval) -> Truth:
    """For a recording whose times have this `span`. An unlabelled target may be any of the file's."""
    truths = read_truth(path, settings)

    def state(truth: TruthTrack, estimate: Estimate) -> State:
        x, y = truth.beside(estimate).tolist()
        z = math.nan if estimate.state.z is None else truth.height_at(estimate.time).item()
        return (x, y) if math.isnan(z) else (x, y, z)

    def states(estimate: Estimate) -> dict[str, State]:
        own: Mapping[str, TruthTrack] = truths
        if estimate.source is None:
            if (named := truth_for(truths, estimate.track)) is None:
                raise InputError(f"{path} has no track {estimate.track!r}, only {sorted(truths)[:10]}")
            own = {"": named}
        first, last = min(one.times[0] for one in own.values()), max(one.times[-1] for one in own.values())
        if all(len(one.times) > 1 for one in own.values()) and (last < span[0] or span[1] < first):
            raise InputError(
                f"the times of {path}, {first:.1f} to {last:.1f} s, cover none of the recording, "
                f"{span[0]:.1f} to {span[1]:.1f} s"
            )
        return {name: state(one, estimate) for name, one in own.items()}

    return states
