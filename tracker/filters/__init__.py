"""Particle filters over one model protocol. They know nothing of bearings. See docs/reference/python.md.

Each name loads on first use, so that a command pays only for the engines that it runs.
"""

# ruff: noqa: F401

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from tracker.filters import resampling
    from tracker.filters.accept_reject import AcceptRejectFilter
    from tracker.filters.auxiliary import AuxiliaryFilter
    from tracker.filters.bank import Bank
    from tracker.filters.engine import estimate_log_likelihood, run_filter
    from tracker.filters.genealogy import Genealogy
    from tracker.filters.history import Summary
    from tracker.filters.model import Layout, Model
    from tracker.filters.pmmh import run_pmmh
    from tracker.filters.smc import SMC
    from tracker.filters.smoothing import Additive, FixedLag, backward_paths
    from tracker.filters.sqmc import SQMC
    from tracker.filters.whole_sequence import WholeSequenceSampler

_HOMES = {
    "AcceptRejectFilter": "accept_reject",
    "Additive": "smoothing",
    "AuxiliaryFilter": "auxiliary",
    "Bank": "bank",
    "FixedLag": "smoothing",
    "Genealogy": "genealogy",
    "Layout": "model",
    "Model": "model",
    "SMC": "smc",
    "SQMC": "sqmc",
    "Summary": "history",
    "WholeSequenceSampler": "whole_sequence",
    "backward_paths": "smoothing",
    "estimate_log_likelihood": "engine",
    "resampling": "resampling",
    "run_filter": "engine",
    "run_pmmh": "pmmh",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    module = importlib.import_module(f"{__name__}.{_HOMES[name]}")
    return module if name == "resampling" else getattr(module, name)


def __dir__() -> list[str]:
    return __all__
