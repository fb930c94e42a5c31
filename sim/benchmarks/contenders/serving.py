"""The contender's side of a benchmark: one JSON request a line in, one JSON answer a line out."""

import itertools
import json
import math
import sys
import time
from collections.abc import Callable, Iterator
from importlib import metadata
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

Request = dict[str, Any]
Method = Callable[[Request], Iterator[Any]]
"""Prepares a run outside the clock, and returns an iterator that makes one result for each time."""


class Problem(NamedTuple):
    """The textbook model over (x, y, vx, vy). Each time has the same number of bearings, in radians."""

    prior_mean: np.ndarray
    prior_std: np.ndarray
    q: float
    sigma: float
    times: np.ndarray
    dynamics: np.ndarray  # (times, 4, 4)
    noise_gains: np.ndarray  # (times, 4, 4): Cholesky factors of the process noise, positions first.
    sensors: np.ndarray  # (times, bearings, 2)
    angles: np.ndarray  # (times, bearings)


def problem_of(request: Request) -> Problem:
    config, bearings = request["config"], [json.loads(line) for line in request["bearings"]]
    times = np.unique([bearing["time"] for bearing in bearings])
    rows = np.array([[each[key] for key in ("sensor_x", "sensor_y", "bearing_deg")] for each in bearings])
    rows = rows.reshape(len(times), -1, 3)
    q, gaps = config["motion"]["q"], np.diff(times, prepend=times[0])
    mean, std = ([config["prior"][part][key] for key in ("x", "y", "vx", "vy")] for part in ("mean", "std"))
    gains = [np.sqrt(q * gap) * np.array([[gap / 3**0.5, 0], [3**0.5 / 2, 0.5]]) for gap in gaps]
    return Problem(
        np.array(mean),
        np.array(std),
        q,
        math.radians(config["sensors"]["default"]["sigma_deg"]),
        times,
        np.array([np.kron([[1, gap], [0, 1]], np.eye(2)) for gap in gaps]),
        np.array([np.kron(gain, np.eye(2)) for gain in gains]),
        rows[..., :2],
        np.radians(rows[..., 2]),
    )


def serve(distribution: str, methods: dict[str, Method], plain: Callable[[Any], Any] | None = None) -> None:
    """Answer requests until the input ends. The clock starts after the first `skip` results of a run.

    `plain` turns a result into something that JSON can hold.
    """
    answers, sys.stdout = sys.stdout, sys.stderr
    print(json.dumps({"version": metadata.version(distribution)}), file=answers, flush=True)
    for line in sys.stdin:
        request = json.loads(line)
        run = methods[request["method"]](request)
        results = list(itertools.islice(run, request.get("skip", 0)))
        wall_s, cpu_s = time.perf_counter(), time.process_time()
        results.extend(run)
        wall_s, cpu_s = time.perf_counter() - wall_s, time.process_time() - cpu_s
        results = [plain(each) if plain else np.asarray(each, float).ravel().tolist() for each in results]
        answer = {"wall_s": wall_s, "cpu_s": cpu_s, "peak_mb": _peak_mb(), "results": results}
        print(json.dumps(answer), file=answers, flush=True)


def _peak_mb() -> float | None:
    """Linux only. `getrusage` would start from the peak of the process that launched this one."""
    status = Path("/proc/self/status")
    return int(status.read_text().split("VmHWM:")[1].split()[0]) / 1024 if status.exists() else None
