"""The kinds of measurement. They are the only code that knows how a value depends on a target's position.

A kind is a module with these names. Values are in the kind's own unit, and positions are metres in a plane.

    PERIOD          of the value, or 0
    SPAN            of the values that an outlier may take
    FROM_NORTH      whether the value is a direction, which turns with the plane
    USES_HEIGHT     whether the value depends on the target's height
    read            its value in a message, or None
    stated_errors   the scales of its error and its bias, in a sensor's settings
    predict         the value at a position, and its Jacobian
    nearest         a position that gives the measured value
    fill_residuals  `predict` for a block of particles, in float32
    start           the first particles of a track

`geometry` derives the gate, lines of position and crossings from those, and `likelihood` the weights.
"""

import importlib
from typing import Any

from tracker.compiling.decorators import inlined

NAMES = ("bearing", "elevation")  # Checkpoints store a kind's index, so a new one goes last.
BEARING, ELEVATION = range(2)

KINDS = [importlib.import_module(f"{__name__}.{name}") for name in NAMES]
PERIODS, SPANS, FROM_NORTH, USES_HEIGHT = (
    tuple(getattr(kind, name) for kind in KINDS) for name in ("PERIOD", "SPAN", "FROM_NORTH", "USES_HEIGHT")
)


def _dispatch(name: str, index: int = 0) -> Any:
    """A function that calls `name` of the kind that its first argument has. Kernels cannot index modules."""
    own = getattr(KINDS[index], name)
    if index + 1 == len(KINDS):
        return own
    rest = _dispatch(name, index + 1)

    def of_any_kind(first: Any, *others: Any) -> Any:
        return own(first, *others) if first.kind == index else rest(first, *others)

    return inlined(of_any_kind)


predict, nearest, fill_residuals = map(_dispatch, ("predict", "nearest", "fill_residuals"))
