"""This tracker along its real path: parse each bearing, track it, and encode the whole estimate."""

import json
from collections.abc import Iterator

from serving import Request, serve

from tracker.config import config_from_tables
from tracker.messages import encode, parse_bearing
from tracker.tracking.replay import track_bearings

_AXES = ("x", "y", "vx", "vy")


def run(request: Request) -> Iterator[bytes]:
    settings = {"engine": request["method"], "seed": request["seed"], "fallback": "none"}
    work = {"particles": request["particles"]}
    if "rate" in request:
        work, settings["max_particles"] = {"rate": request["rate"]}, min(8 * request["particles"], 2**24)
    config = config_from_tables(request["config"] | {"filter": settings})
    bearings = map(parse_bearing, request["bearings"])
    estimates = track_bearings(bearings, config, threads=request["threads"], **work)
    return map(encode, estimates)


def plain(message: bytes) -> list[float]:
    """The mean, the posterior variance and the half-width of the Monte Carlo interval, four numbers each."""
    estimate = json.loads(message)
    mean = [estimate["state"][axis] for axis in _AXES]
    widths = [estimate["mc_interval"][axis][1] - estimate["state"][axis] for axis in _AXES]
    return [*mean, *(estimate["cov"][row][row] for row in range(4)), *widths]


if __name__ == "__main__":
    serve("anytime-tracker", dict.fromkeys(("simcmc", "smc", "sqmc"), run), plain)
