"""Read a track checkpoint of format 1, which packed its terms by position.

`upgrade` turns the decoded MessagePack into the fields of today's format. Fields that kept their name pass
through, and those that today's structures do not know are ignored.
"""

import math
from typing import Any

import numpy as np

from tracker.config import Config
from tracker.filters.model import Array
from tracker.kernels.accepting import CHAIN_STATE
from tracker.kernels.selection import CHUNK
from tracker.messages import Bearing
from tracker.models import regularise
from tracker.models.guided_proposal import GUIDE_TERMS
from tracker.models.inputs import motion_of, noise_of
from tracker.models.measurements import bearing, kinds
from tracker.models.measurements.noise import ErrorTerms
from tracker.models.motion import MOTION_TERMS, MotionTerms, Wander
from tracker.models.regimes import NO_REGIMES
from tracker.tracking.observability import Baseline

Fields = dict[str, Any]


def upgrade(old: Fields, config: Config) -> Fields:
    """Format 1 kept neither the motion model nor the sensors' noise with a step, so `config` gives them."""
    parts = zip(old["levels"], old["steps"], old["moments"][: len(old["levels"])], strict=True)
    levels = [_level(level, _step(step, moment["reports"], config)) for level, step, moment in parts]
    ancestors = [_array(each) for each in old["dropped_ancestors"]]
    return old | {
        "scans": [_scan(each) for each in old["moments"]],
        "levels": levels,
        "dropped_ancestors": ancestors,
    }


def _scan(old: Fields) -> Fields:
    measurements = [
        each | {"message": Bearing(old["time"], math.degrees(each["angle"]))} for each in old["reports"]
    ]
    pull, shares = old.get("older_pull"), old.get("shares_before")
    carryover = _array(pull) if pull else np.zeros((4, 4)), _array(shares) if shares else np.zeros(4), 0.0
    health = old["health"]
    if health["station"] is not None:  # Every bearing came from one place.
        health = health | {"baseline": Baseline(health["station"], old["time"], 1), "ranged": False}
    return old | {
        "measurements": measurements,
        "findings": old | {"health": health},
        "carryover": carryover if pull or shares else None,
    }


def _level(old: Fields, step: Fields) -> Fields:
    return old | {
        "observation": step,
        "label_ages": (*old["lanes"]["ages"], old["lanes"]["period"], old["lanes"]["renewed"]),
        "particles": [
            _array(old[name]) for name in ("storage", "stored_weights", "labels", "stored_ancestors")
        ],
        "chunks": np.array([tuple(row) for row in _array(old["chunks"])], CHUNK),
        "sums": _array(old["sums"]),
        "chain_state": np.array([tuple(_array(old["ledger"]))], CHAIN_STATE),
    }


def _step(old: Fields, reports: list[Fields], config: Config) -> Fields:
    noises = [noise_of(config.sensor(each["sensor"]), each["sigma"]) for each in reports]
    lines = [look | {"noise": noise} for look, noise in zip(old["looks"], noises, strict=True)]
    *moves, kept, jolt, learning, scaled = _array(old["motion"])
    motion = MotionTerms._make([*moves, Wander(scaled, kept, jolt, learning)])
    bearings = [
        bearing.Terms._make([*density, ErrorTerms(row, 1 - fresh, persistence, bias_gain, drift_gain), 0.0])
        for *density, row, fresh, persistence, bias_gain, drift_gain in _array(old["bearings"])
    ]
    measured = [np.array(bearings if kind is bearing else [], kind.TERMS) for kind in kinds.KINDS]
    guide, plan = _array(old["guide"]).view(GUIDE_TERMS), _array(old["jitter"])
    return old | {
        "lines": lines,
        "motion": motion_of(config.motion),
        "errors": {name: each | {"persistent": each["drift"]} for name, each in old["memories"].items()},
        "terms": (
            np.array([motion], MOTION_TERMS),
            measured,
            guide,
            plan[:7].ravel().view(regularise.WEDGE),
            plan[7:],
            NO_REGIMES,
        ),
        "fan": old["fan"] and old["fan"] | {"line": lines[0]},
        "prior": config.prior,
    }


def _array(stored: list[Any]) -> Array:
    dtype, shape, data = stored
    return np.frombuffer(data, dtype).reshape(shape)
