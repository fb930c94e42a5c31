"""One fix for each group of bearings on a still target. `docs/reference/locate.md` describes the model.

`groups` sorts the bearings, `model` states a group's posterior, `posterior` draws from it, and `fixes`
publishes the result.
"""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from tracker.locating.fixes import locate

__all__ = ["locate"]


def __getattr__(name: str) -> Any:
    """`locate` loads on first use, since it needs numba and `occasions` does not."""
    if name == "locate":
        from tracker.locating.fixes import locate

        return locate
    raise AttributeError(f"module 'tracker.locating' has no attribute {name!r}")
