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
from tracker.models.guided_proposal import GuideTerms
from tracker.models.inputs import motion_of, noise_of
from tracker.models.measurements import bearing
from tracker.models.measurements.noise import ErrorTerms, sensor_key
from tracker.models.motion import MotionTerms, Wander
from tracker.models.step import Jitter, Plane, Step
from tracker.tracking import recovery
from tracker.tracking.health import MOST_SCORED, Score
from tracker.tracking.observability import Baseline
from tracker.tracking.scan import ENGINES
from tracker.tracking.variance_carryover import Carryover

Fields = dict[str, Any]


def upgrade(old: Fields, config: Config) -> Fields:
    """Format 1 kept neither the motion model nor the sensors' noise with a step, so `config` gives them."""
    scans = [_scan(each) for each in old["moments"]]
    for scan, step in zip(scans, old["steps"], strict=False):
        scan["step"] = _step(step, scan["reports"], config)
    ancestors = [_array(each) for each in old["dropped_ancestors"]]
    return old | {"scans": scans, "levels": [*map(_level, old["levels"])], "dropped_ancestors": ancestors}


def _scan(old: Fields) -> Fields:
    reports, health = old["reports"], old["health"]
    misses = old["misses"] if len(old["misses"]) == len(reports) else [False] * len(reports)
    scores = {
        name: Score(sensor_key(name), *score) for name, score in [*health["scores"].items()][:MOST_SCORED]
    }
    health = health | {"scores": [*scores.values()], "ranged": health["station"] is None}
    if health["station"] is not None:  # Every bearing came from one place.
        health |= {"is_measuring": True, "baseline": Baseline(health["station"], old["time"], 1)}
    carryover = Carryover()
    for name, field in (("older_pull", "pull"), ("shares_before", "shares")):
        if old.get(name):
            carryover = carryover.copy(is_set=True, **{field: _array(old[name])})
    scored = [scores.get(each["sensor"], Score()).missed for each in reports]
    return old | {
        "measurements": [
            each | {"message": Bearing(old["time"], math.degrees(each["angle"]))} for each in reports
        ],
        "readings": [{"missed": missed} for missed in misses],
        "drawn_by": ENGINES[old["engine"]],
        "surprised": any(map(recovery.is_surprise, misses, scored)),
        "health": health,
        "carryover": carryover,
        "step": Step.blank(),
    }


def _level(old: Fields) -> Fields:
    names = {
        "states": "storage",
        "weights": "stored_weights",
        "labels": "labels",
        "ancestors": "stored_ancestors",
    }
    chunks = np.array([tuple(row) for row in _array(old["chunks"])], CHUNK)
    return old | {
        "label_ages": (*old["lanes"]["ages"], old["lanes"]["period"], old["lanes"]["renewed"]),
        "particles": {name: _array(old[stored]) for name, stored in names.items()},
        "chunk_room": chunks,
        "chunk_count": len(chunks),
        "sums": _array(old["sums"]),
        "table": np.zeros((6, 4)),
        "chain_state": np.array([tuple(_array(old["ledger"]))], CHAIN_STATE),
    }


def _step(old: Fields, reports: list[Fields], config: Config) -> Fields:
    noises = [noise_of(config.sensor(each["sensor"]), each["sigma"]) for each in reports]
    lines = [look | {"noise": noise} for look, noise in zip(old["looks"], noises, strict=True)]
    *moves, kept, jolt, learning, scaled = _array(old["motion"]).tolist()
    bearings = [
        bearing.Terms(*density, ErrorTerms(int(row), 1 - fresh, persistence, bias_gain, drift_gain))
        for *density, row, fresh, persistence, bias_gain, drift_gain in _array(old["bearings"]).tolist()
    ]
    memories = [
        each | {"sensor": sensor_key(name), "persistent": each["drift"]}
        for name, each in old["memories"].items()
    ]
    guide, plan, jitter, motion = (
        _array(old["guide"]),
        _array(old["jitter"]),
        Jitter(),
        motion_of(config.motion),
    )
    if len(plan):
        jitter.rows, jitter.wedge = len(plan) - 7, plan[:7].ravel().view(regularise.WEDGE)
        jitter.effects[: jitter.rows] = plan[7:]
    return old | {
        "plane": Plane.around(old["centre"]),
        "origin_x": old["origin"][0],
        "origin_y": old["origin"][1],
        "lines": lines,
        "motion": motion,
        "errors": {"first_row": motion.rows, "time": old["time"], "states": memories},
        "moves": MotionTerms(*moves, Wander(scaled, kept, jolt, learning)),
        "measured": {"bearings": bearings},
        "guide": GuideTerms(guide.size > 0, *guide.ravel().tolist()),
        "jitter": jitter,
        "fan": old["fan"] and old["fan"] | {"line": lines[0]},
        "prior": config.prior,
    }


def _array(stored: list[Any]) -> Array:
    dtype, shape, data = stored
    return np.frombuffer(data, dtype).reshape(shape)
