"""Turn the decoded MessagePack of a track checkpoint in format 2 into today's format.

Each step keeps what the next one carries on from, and loses its kernel's terms. So its level takes no more
blocks, as after a thinned checkpoint.
"""

import math
from typing import Any

import numpy as np

from tracker.filters.model import Array
from tracker.learning.state import SCENE, SENSOR
from tracker.models.kinds import BEARING, ELEVATION
from tracker.models.noise import sensor_key
from tracker.tracking.storage.fields import array_of, plain

Fields = dict[str, Any]
_CARRIED = (
    "time",
    "plane",
    "origin_x",
    "origin_y",
    "velocity_variance",
    "state_dim",
    "noise_dim",
    "jitter_debt",
)
_PATH_M, _GAIN = 6, 22  # Their places among the words of a scene and of a sensor.
_LOG_SPEED, _AFTER_MANOEUVRE = 4, 6  # A manoeuvring particle had two rows where a regime has three.


def upgrade(old: Fields) -> Fields:
    scans = [_scan(each) for each in old["scans"]]
    for scan, level, was in zip(scans, old["levels"], old["scans"], strict=False):
        level["sealed"] = True
        if old["motion"] == "manoeuvring":
            _give_regimes(scan["step"], level, was["step"]["motion"]["decay_s"])
    earlier = [each | {"measurements": _measurements(each)} for each in old.get("earlier", ())]
    return old | {"scans": scans, "earlier": earlier, "opening": _calibration(old.get("opening"))}


def _measurements(scan: Fields) -> list[Fields]:
    found = []
    for old in scan["measurements"]:
        own = old | {"time": scan["time"], "z": 0.0, "kind": BEARING, "follows": False, "value": old["angle"]}
        found.append(own | {"learnable": old["message"].get("sigma_deg") is None})
        if up := old.get("elevation"):
            found.append(own | up | {"kind": ELEVATION, "follows": True, "value": up["angle"], "mirror": 0.0})
    return found


def _scan(old: Fields) -> Fields:
    measurements, step, health = _measurements(old), old["step"], old["health"]
    readings, detections, index = [], [], -1
    for each in measurements:
        index += not each["follows"]
        readings.append({"missed": old["readings"][index].get("missed", False)})
        if line := step.get("lines") and step["lines"][index]:
            value = each["value"] if each["follows"] else line.get("angle", 0.0)
            detections.append(
                line | {name: each.get(name, 0.0) for name in ("kind", "z", "curvature")} | {"value": value}
            )
    motion, errors = step.get("motion", {}), step.get("errors", {})
    new = {name: step[name] for name in _CARRIED if name in step} | {
        "detections": detections,
        "errors": errors,
    }
    new["motion"] = motion | {"has_regimes": bool(motion.get("learned") or motion.get("manoeuvring"))}
    if height := step.get("height_step"):
        new["height"] = (
            height | {"known": bool(height["known"]), "climb": (0.0,) * 7} | (height["known"] or {})
        )
        errors["states"] += [each | {"kind": ELEVATION} for each in height["errors"]["states"]]
        health["latest"] = [_latest(name, *witness) for name, witness in height["witnesses"].items()]
    # Format 2 stopped measuring the baseline once that gave a range.
    health["has_range"], health["parallax"] = (
        not health.get("is_measuring"),
        math.inf if health.get("ranged") else 0.0,
    )
    if place := health.get("baseline", {}).get("place"):
        health["baseline"]["place"] = (*place, 0.0)
    raised = old.get("elevations") or {"angles": {}, "heights": {}, "ranged": False}
    return old | {
        "measurements": measurements,
        "readings": readings,
        "step": new,
        "learned": len(measurements) * old.get("has_learned", False),
        "learner": _learner(old.get("learner", {}), 0.0) | {"has_range": raised["ranged"]},
        "elevations": _learner(raised["angles"], [*raised["heights"].values()]),
        "calibration": _calibration(old.get("calibration", {})),
    }


def _latest(name: str, time: float, error_m: float, correlation_s: float) -> Fields:
    """Format 2 kept what the sensor's lasting error was worth in height, and not where it stood."""
    detection = {
        "kind": ELEVATION,
        "mirror": 1.0,
        "noise": {"unseen": error_m, "correlation_s": correlation_s},
    }
    return {"sensor": sensor_key(name), "time": time, "detection": detection, "lever_m": 1.0}


def _learner(old: Fields, heights: Any) -> Fields:
    new = dict(old)
    if "scene" in old:
        new["scene"] = plain(_recast(old["scene"], SCENE, _PATH_M))
    if "sensors" in old:
        sensors = _recast(old["sensors"], SENSOR, _GAIN)
        sensors["z"] = heights
        new["sensors"] = plain(sensors)
    return new


def _recast(stored: list[Any], dtype: Any, dropped: int) -> Array:
    """Each of the learner's two kinds of row has lost one word, and gained one at its end."""
    words = np.frombuffer(stored[2], np.int64).reshape(-1, dtype.itemsize // 8)
    return np.pad(np.delete(words, dropped, axis=1), ((0, 0), (0, 1))).view(dtype).ravel()


def _calibration(old: Fields | None) -> Fields | None:
    return old and old | {"angular_speed": old.get("pace", 0.0), "carries": True}


def _give_regimes(step: Fields, level: Fields, decay_s: float) -> None:
    """Such a particle had a log speed, in whose units all shared the variance of velocity."""
    if level.get("size"):
        states = array_of(level["particles"]["states"])
        speeds = np.exp(states[_LOG_SPEED])
        regimes = speeds, np.full_like(speeds, 1 / decay_s), step.get("velocity_variance", 0.0) * speeds**2
        level["particles"]["states"] = plain(
            np.vstack([states[:_LOG_SPEED], *regimes, states[_AFTER_MANOEUVRE:]])
        )
    step["state_dim"] += 1
    for each in (*step["errors"].get("states", ()), *([step["height"]] if "height" in step else ())):
        each["row"] += 1
