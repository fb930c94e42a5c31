"""A target's Gaussian mixture: its moments, and how it is kept small."""

import numpy as np

from tracker.association.kernels.records import MOST_COMPONENTS, VX, Component, Target, X, Y, Z
from tracker.compiling.decorators import inlined, subroutine
from tracker.filters.model import Array

# Shares of a mixture's weight. A confirmed target must find a turn that no likelier component predicts, but a
# tentative one that is lost is soon begun again.
_NEGLIGIBLE, _NEGLIGIBLE_IF_TENTATIVE = 1e-5, 1e-3
# Components merge when they are this alike, which neighbours along a new target's line are not. A light one
# merges from farther, as long as it hardly widens the other.
_ALIKE, _HARMLESS, _UNLIKE = 2.0, 0.01, 30.0


@inlined
def negligible(target: Target) -> float:
    return _NEGLIGIBLE if target.confirmed else _NEGLIGIBLE_IF_TENTATIVE


@subroutine
def summarise(target: Target, mixture: Array) -> None:
    target.state[:], target.cov[:] = 0.0, 0.0
    for k in range(target.components):
        for i in range(6):
            target.state[i] += mixture[k].weight * mixture[k].state[i]
    for k in range(target.components):
        part = mixture[k]
        for i in range(6):
            offset = part.state[i] - target.state[i]
            for j in range(6):
                spread = part.cov[i, j] + offset * (part.state[j] - target.state[j])
                target.cov[i, j] += part.weight * spread


@subroutine
def reduce(target: Target, mixture: Array, candidates: Array, count: int) -> None:
    """Make the mixture from the first `count` candidates. The heaviest takes in its like, then the next."""
    kept, total = 0, 0.0
    while kept < MOST_COMPONENTS:
        heaviest = 0
        for k in range(count):
            if candidates[k].weight > candidates[heaviest].weight:
                heaviest = k
        if kept and candidates[heaviest].weight <= negligible(target) * total:
            break
        lead = candidates[heaviest]
        mixture[kept] = lead
        weight, lead.weight = lead.weight, 0.0
        for k in range(count):
            other = candidates[k]
            if other.weight > 0 and other.mode == lead.mode and _are_near(lead, other):
                apart = _unlikeness(lead, other)
                if apart < _ALIKE or (apart * other.weight < _HARMLESS * weight and apart < _UNLIKE):
                    _merge(mixture[kept], other)
                    other.weight = 0.0
        total += mixture[kept].weight
        kept += 1
    for k in range(kept):
        mixture[k].weight = mixture[k].weight / total if total > 0 else 1 / kept
    target.components = kept


@inlined
def _are_near(lead: Component, other: Component) -> bool:
    east, north = other.state[X] - lead.state[X], other.state[Y] - lead.state[Y]
    return east * east < _UNLIKE * lead.cov[X, X] and north * north < _UNLIKE * lead.cov[Y, Y]


@inlined
def _unlikeness(lead: Component, other: Component) -> float:
    """About twice the divergence of `other` from `lead`, with place, velocity and height taken apart."""
    total = (other.state[Z] - lead.state[Z]) ** 2 / (lead.cov[Z, Z] + 1e-30)
    for i in (X, VX):
        xx, xy, yy = lead.cov[i, i], lead.cov[i, i + 1], lead.cov[i + 1, i + 1]
        east, north = other.state[i] - lead.state[i], other.state[i + 1] - lead.state[i + 1]
        determinant = max(xx * yy - xy * xy, 1e-200)
        total += (yy * east * east - 2 * xy * east * north + xx * north * north) / determinant
        size = yy * other.cov[i, i] - 2 * xy * other.cov[i, i + 1] + xx * other.cov[i + 1, i + 1]
        total += max(size / determinant - 3, 0.0) / 2
    return total


@inlined
def _merge(into: Component, other: Component) -> None:
    into.weight += other.weight
    share = other.weight / into.weight
    for i in range(6):
        offset = (1 - share) * (other.state[i] - into.state[i])
        for j in range(6):
            spread = other.cov[i, j] + offset * (other.state[j] - into.state[j])
            into.cov[i, j] += share * (spread - into.cov[i, j])
    for i in range(6):
        into.state[i] += share * (other.state[i] - into.state[i])


@inlined
def separation(first: Target, second: Target) -> float:
    """The squared distance between two targets' places and velocities, in units of their joint spread."""
    total = (first.state[Z] - second.state[Z]) ** 2 / (first.cov[Z, Z] + second.cov[Z, Z] + 1e-30)
    for i in (X, VX):
        xx, yy = first.cov[i, i] + second.cov[i, i], first.cov[i + 1, i + 1] + second.cov[i + 1, i + 1]
        xy = first.cov[i, i + 1] + second.cov[i, i + 1]
        east, north = first.state[i] - second.state[i], first.state[i + 1] - second.state[i + 1]
        determinant = max(xx * yy - xy * xy, 1e-200)
        total += (yy * east * east - 2 * xy * east * north + xx * north * north) / determinant
    return total


@inlined
def spread_m(target: Target) -> float:
    return np.sqrt(max(target.cov[X, X] + target.cov[Y, Y], 0.0))
