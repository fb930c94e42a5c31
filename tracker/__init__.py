"""A bearings-only tracker that reports its own Monte Carlo error.

The names load on first use, so a command that tracks nothing does not wait for numba.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from tracker.config import Config, config_from_tables, load_config
    from tracker.errors import BearingError, InputError
    from tracker.messages import Bearing, Estimate
    from tracker.tracking.replay import track_bearings
    from tracker.tracking.track import Load, Track

__all__ = [
    "Bearing",
    "BearingError",
    "Config",
    "Estimate",
    "InputError",
    "Load",
    "Track",
    "config_from_tables",
    "load_config",
    "track_bearings",
]
_HOMES = ("messages", "errors", "config", "tracking.track", "tracking.replay")


def __getattr__(name: str) -> Any:
    if name in __all__:
        for home in _HOMES:
            module = importlib.import_module(f"tracker.{home}")
            if hasattr(module, name):
                return getattr(module, name)
    raise AttributeError(f"module 'tracker' has no attribute {name!r}")
