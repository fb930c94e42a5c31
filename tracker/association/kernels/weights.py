"""Which bearing is whose: the marginal chances of a matching, by loopy belief propagation.

Each target has at most one bearing of a frame, and each bearing at most one target. A matching weighs the
product of its pairs' `odds`. The messages are those of Williams and Lau, IEEE TAES 50(4), 2014. They are
exact where the pairs form no loop, and make the likeliest matching a little too likely where they do.
"""

import numpy as np

from tracker.filters.model import Array
from tracker.kernels.compiling import brief_kernel, require

# Two targets that fit two bearings equally well converge most slowly, but start near their answer.
_MOST_PASSES, _SETTLED = 50, 1e-4


@brief_kernel
def match(pairs: Array, targets: int, bearings: int) -> None:
    """Fill in each pair's `chance`, and `free`: how far the other targets leave the bearing to this one."""
    wants, offers = np.empty(targets), np.empty(bearings)
    for pair in pairs:
        require(0 <= pair.target < targets and 0 <= pair.bearing < bearings)
        pair.free = 1.0
    change = 1.0
    for passes in range(_MOST_PASSES + 1):
        wants[:], offers[:] = 0.0, 0.0
        for pair in pairs:
            wants[pair.target] += pair.odds * pair.free
        if change < _SETTLED or passes == _MOST_PASSES:
            break
        for pair in pairs:
            pair.offer = pair.odds / (1 + max(wants[pair.target] - pair.odds * pair.free, 0.0))
            offers[pair.bearing] += pair.offer
        change = 0.0
        for pair in pairs:
            free = 1 / (1 + max(offers[pair.bearing] - pair.offer, 0.0))
            change, pair.free = max(change, abs(free / pair.free - 1)), free
    for pair in pairs:
        pair.chance = pair.odds * pair.free / (1 + wants[pair.target])
