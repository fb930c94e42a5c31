"""Which bearing is whose: the marginal chances of a matching.

Each target has at most one bearing of a frame, and each bearing at most one target. A matching weighs the
product of its pairs' `odds`. Belief propagation (Williams and Lau, IEEE TAES 50(4), 2014) is exact where the
pairs form no loop. Where they do, as when two targets cross, it makes the likelier matching far too sure. So
each small cluster of strong pairs is then summed exactly, with the weak pairs held at their first answer.
"""

import numpy as np

from tracker.compiling.decorators import inlined, kernel, require, subroutine
from tracker.filters.model import Array

_MOST_PASSES, _SETTLED = 50, 1e-4
_STRONG = 0.05  # Odds. New targets make many weaker pairs, which would join all clusters into one.
MOST_EXACT, _MOST_EXACT_TARGETS = 10, 48  # An exact sum doubles with each bearing; these take a millisecond.


@kernel
def match(pairs: Array, targets: int, bearings: int) -> None:
    """Fill in each pair's `chance`, and `free`: how far the other targets leave the bearing to this one.

    The pairs are sorted by target.
    """
    wants, offers, before = np.empty(targets), np.empty(bearings), 0
    for pair in pairs:
        require(before <= pair.target < targets and 0 <= pair.bearing < bearings)
        pair.free, before = 1.0, pair.target
    for _ in range(_MOST_PASSES):
        if _pass_messages(pairs, wants, offers) < _SETTLED:
            break
    if bearings > 1:
        _sum_clusters(pairs, wants, offers)
    _sum_wants(pairs, wants)
    for pair in pairs:
        pair.chance = pair.odds * pair.free / (1 + wants[pair.target])


@subroutine
def _sum_wants(pairs: Array, wants: Array) -> None:
    wants[:] = 0.0
    for pair in pairs:
        wants[pair.target] += pair.odds * pair.free


@inlined
def _pass_messages(pairs: Array, wants: Array, offers: Array) -> float:
    """From the targets to the bearings, and back. Returns the largest relative change."""
    _sum_wants(pairs, wants)
    offers[:], change = 0.0, 0.0
    for pair in pairs:
        pair.offer = pair.odds / (1 + max(wants[pair.target] - pair.odds * pair.free, 0.0))
        offers[pair.bearing] += pair.offer
    for pair in pairs:
        free = 1 / (1 + max(offers[pair.bearing] - pair.offer, 0.0))
        change, pair.free = max(change, abs(free / pair.free - 1)), free
    return change


@inlined
def _sum_clusters(pairs: Array, idle: Array, spare: Array) -> None:
    """`idle` and `spare` are scratch, for the weight of a target and of a bearing that has no strong pair."""
    idle[:], spare[:] = 1.0, 1.0
    leaders, before = np.empty(len(spare), np.int64), -1
    for j in range(len(spare)):
        leaders[j] = j
    for index in range(len(pairs)):
        pair = pairs[index]
        if pair.odds < _STRONG:
            idle[pair.target] += pair.odds * pair.free
            spare[pair.bearing] += pair.offer
            continue
        if before >= 0 and pairs[before].target == pair.target:
            leaders[_leader(leaders, pair.bearing)] = _leader(leaders, pairs[before].bearing)
        before = index
    bits, sizes, members = np.zeros_like(leaders), np.zeros_like(leaders), np.empty(len(pairs), np.int64)
    for j in range(len(spare)):
        leader = leaders[j] = _leader(leaders, j)
        bits[j], sizes[leader] = 1 << min(sizes[leader], MOST_EXACT), sizes[leader] + 1
    for leader in range(len(spare)):
        count = 0
        for index in range(len(pairs) if 1 < sizes[leader] <= MOST_EXACT else 0):
            if pairs[index].odds >= _STRONG and leaders[pairs[index].bearing] == leader:
                members[count], count = index, count + 1
        if count:
            _sum_exactly(pairs, members[:count], bits, 1 << sizes[leader], idle, spare)


@subroutine
def _leader(leaders: Array, bearing: int) -> int:
    while leaders[bearing] != bearing:
        leaders[bearing] = leaders[leaders[bearing]]
        bearing = leaders[bearing]
    return bearing


@inlined
def _sum_exactly(pairs: Array, members: Array, bits: Array, sets: int, idle: Array, spare: Array) -> None:
    """Go through the targets, with a sum for each set of bearings.

    `later[i, s]` weighs all that the targets from i on can do without the set s, and `earlier[s]` all the
    ways in which those before take just that set.
    """
    starts, targets = np.empty(len(members) + 1, np.int64), 0
    for at in range(len(members)):
        if not at or pairs[members[at]].target != pairs[members[at - 1]].target:
            starts[targets], targets = at, targets + 1
    if not 1 < targets <= _MOST_EXACT_TARGETS:
        return
    starts[targets], later = len(members), np.ones((targets + 1, sets))
    for i in range(targets - 1, 0, -1):
        for taken in range(sets):
            later[i, taken] = later[i + 1, taken]
        for index in members[starts[i] : starts[i + 1]]:
            pair = pairs[index]
            bit, odds = bits[pair.bearing], pair.odds / (idle[pair.target] * spare[pair.bearing])
            for taken in range(sets):
                later[i, taken] += 0.0 if taken & bit else odds * later[i + 1, taken | bit]
    earlier, following = np.zeros(sets), np.empty(sets)
    earlier[0] = 1.0
    for i in range(targets):
        # Sums and stores have loops of their own. In one, the compiler may choose the order of the sum by
        # how close the arrays lie in memory, and a replay could differ in the last digit.
        without = 0.0
        for taken in range(sets):
            without += earlier[taken] * later[i + 1, taken]
        for taken in range(sets):
            following[taken] = earlier[taken]
        for index in members[starts[i] : starts[i + 1]]:
            pair, left = pairs[index], 0.0
            bit, odds = bits[pair.bearing], pair.odds / (idle[pair.target] * spare[pair.bearing])
            for taken in range(sets):
                if not taken & bit:
                    left += earlier[taken] * later[i + 1, taken | bit]
            for taken in range(sets):
                if not taken & bit:
                    following[taken | bit] += odds * earlier[taken]
            pair.free = left / without / spare[pair.bearing]
        earlier, following = following, earlier
