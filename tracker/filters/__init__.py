"""Particle filters over one model protocol. They know nothing of bearings. See docs/python.md.

Each name loads on first use, so that a command pays only for the engines that it runs.
"""

import importlib
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from tracker.filters import resampling
    from tracker.filters.accept_reject import AcceptRejectFilter
    from tracker.filters.auxiliary import AuxiliaryFilter
    from tracker.filters.bank import Bank
    from tracker.filters.chain import Summary
    from tracker.filters.genealogy import Genealogy
    from tracker.filters.model import Layout, Model
    from tracker.filters.pmmh import run_pmmh
    from tracker.filters.running import estimate_log_likelihood, run_filter
    from tracker.filters.smc import SMC
    from tracker.filters.smoothing import Additive, FixedLag, backward_paths
    from tracker.filters.sqmc import SQMC
    from tracker.filters.whole_sequence import WholeSequenceSampler

__all__ = [
    "SMC",
    "SQMC",
    "AcceptRejectFilter",
    "Additive",
    "AuxiliaryFilter",
    "Bank",
    "FixedLag",
    "Genealogy",
    "Layout",
    "Model",
    "Summary",
    "WholeSequenceSampler",
    "backward_paths",
    "estimate_log_likelihood",
    "resampling",
    "run_filter",
    "run_pmmh",
]

_HOMES = {
    "accept_reject": ["AcceptRejectFilter"],
    "auxiliary": ["AuxiliaryFilter"],
    "bank": ["Bank"],
    "chain": ["Summary"],
    "genealogy": ["Genealogy"],
    "model": ["Layout", "Model"],
    "pmmh": ["run_pmmh"],
    "running": ["estimate_log_likelihood", "run_filter"],
    "smc": ["SMC"],
    "smoothing": ["Additive", "FixedLag", "backward_paths"],
    "sqmc": ["SQMC"],
    "whole_sequence": ["WholeSequenceSampler"],
}


def __getattr__(name: str) -> Any:
    if name == "resampling":
        return importlib.import_module(f"{__name__}.resampling")
    for module, names in _HOMES.items():
        if name in names:
            return getattr(importlib.import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
