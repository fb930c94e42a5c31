"""A bearings-only tracker that reports its own Monte Carlo error.

The names load on first use, so a command that tracks nothing does not wait for numba.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from tracker.api.columns import to_columns
    from tracker.api.fitting import fit
    from tracker.api.locating import locate
    from tracker.api.plotting import plot
    from tracker.api.reading import read_recording
    from tracker.api.scoring import score
    from tracker.api.tracking import smooth, track_bearings
    from tracker.config import Config, config_from_tables, load_config
    from tracker.errors import BearingError, InputError
    from tracker.messages import Bearing, Estimate
    from tracker.tracking.targets import Targets
    from tracker.tracking.track import Load, Track

__all__ = [
    "Bearing",
    "BearingError",
    "Config",
    "Estimate",
    "InputError",
    "Load",
    "Targets",
    "Track",
    "config_from_tables",
    "fit",
    "load_config",
    "locate",
    "plot",
    "read_recording",
    "score",
    "smooth",
    "to_columns",
    "track_bearings",
]
_HOMES = {
    "api.columns": ("to_columns",),
    "api.fitting": ("fit",),
    "api.locating": ("locate",),
    "api.plotting": ("plot",),
    "api.reading": ("read_recording",),
    "api.scoring": ("score",),
    "api.tracking": ("smooth", "track_bearings"),
    "config": ("Config", "config_from_tables", "load_config"),
    "errors": ("BearingError", "InputError"),
    "messages": ("Bearing", "Estimate"),
    "tracking.targets": ("Targets",),
    "tracking.track": ("Load", "Track"),
}


def __getattr__(name: str) -> Any:
    for home, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(f"tracker.{home}"), name)
    raise AttributeError(f"module 'tracker' has no attribute {name!r}")


def __dir__() -> list[str]:
    """A notebook completes these names before they have loaded."""
    return sorted({*globals(), *__all__})
