"""Turn the decoded MessagePack of a track checkpoint in format 1, which packed by position, into format 2.

Fields that kept their name pass through. The kernels' terms are left out, as `format_2` drops them.
"""

from typing import Any

import numpy as np

from tracker.config import Config
from tracker.filters.model import Array
from tracker.kernels.accepting import CHAIN_STATE
from tracker.kernels.selection import CHUNK
from tracker.models.inputs import noise_of
from tracker.models.motion.model import motion_of
from tracker.models.noise import sensor_key
from tracker.models.step import Plane
from tracker.tracking.scans import recovery
from tracker.tracking.scans.health import MOST_SCORED, Score
from tracker.tracking.scans.scan import ENGINES
from tracker.tracking.scans.variance_carryover import Carryover
from tracker.tracking.storage.fields import plain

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
        health |= {
            "is_measuring": True,
            "baseline": {"place": health["station"], "time": old["time"], "count": 1},
        }
    carryover = Carryover()
    for name, field in (("older_pull", "pull"), ("shares_before", "shares")):
        if old.get(name):
            carryover = carryover.copy(is_set=True, **{field: _array(old[name])})
    scored = [scores.get(each["sensor"], Score()).missed for each in reports]
    return old | {
        "measurements": [each | {"message": {}} for each in reports],
        "readings": [{"missed": missed} for missed in misses],
        "drawn_by": ENGINES[old["engine"]],
        "surprised": any(map(recovery.is_surprise, misses, scored)),
        "health": health,
        "carryover": carryover,
        "step": {},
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
    memories = [
        each | {"sensor": sensor_key(name), "persistent": each["drift"]}
        for name, each in old["memories"].items()
    ]
    return old | {
        "plane": Plane.around(old["centre"]),
        "origin_x": old["origin"][0],
        "origin_y": old["origin"][1],
        "lines": [look | {"noise": noise} for look, noise in zip(old["looks"], noises, strict=True)],
        "motion": plain(motion_of(config.motion)) | {"manoeuvring": config.motion.kind == "manoeuvring"},
        "errors": {"time": old["time"], "states": memories},
    }


def _array(stored: list[Any]) -> Array:
    dtype, shape, data = stored
    return np.frombuffer(data, dtype).reshape(shape)
