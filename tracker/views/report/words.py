"""The sentences of a report's heading."""

import math
from collections import Counter
from collections.abc import Sequence

import numpy as np

from tracker.formats.write.places import utc_text
from tracker.messages import Estimate
from tracker.scoring import Scores
from tracker.views import series
from tracker.views.palette import length

_ENGINES = {"simcmc": "SIMCMC bank", "smc": "SMC", "sqmc": "SQMC", "importance": "importance sampling"}
_METRES_PER_DEGREE = 111_200.0


def counted(count: int, noun: str, plural: str = "") -> str:
    return f"{count:,} {noun if count == 1 else plural or noun + 's'}"


def moment(time: float) -> str:
    return (utc_text(time) or "")[:19].replace("T", " ") or f"{time:,.1f} s"


def span(estimates: Sequence[Estimate]) -> str:
    times = [one.time for one in estimates]
    start, end = moment(min(times)), moment(max(times))
    if not utc_text(min(times)):
        return start if start == end else f"{start.removesuffix(' s')} to {end}"
    return f"{start} UTC" if start == end else f"{start} to {end.removeprefix(start[:11])} UTC"


def makers(estimates: Sequence[Estimate]) -> str:
    engines = Counter(_ENGINES.get(one.engine, one.engine) for one in estimates).most_common()
    return (
        "Estimates: " + ", ".join(f"{count:,}" + f" by {name}" * bool(name) for name, count in engines) + "."
    )


def coordinates(estimate: Estimate) -> str:
    """Latitude and longitude, or x and y, to the digits that the ellipse warrants and one more."""
    if estimate.origin is not None:
        return _degrees(estimate)
    return f"{_rounded(estimate.state.x, estimate)}, {_rounded(estimate.state.y, estimate)}"


def place(estimate: Estimate) -> str:
    """The position in full, with its ellipse."""
    state, ellipse = estimate.state, estimate.ellipse
    frames = [f"x {_rounded(state.x, estimate)} m, y {_rounded(state.y, estimate)} m"] * (not estimate.origin)
    frames += [f"lat, lon {_degrees(estimate)}"] if estimate.lat is not None else []
    height = ""
    if state.z is not None and estimate.bands.z is not None:
        height = f", height {_rounded(state.z, estimate)} m ±{length(series.half_width(estimate.bands.z))}"
    return (
        f"{'; '.join(frames)}{height}. 95% ellipse ±{length(ellipse.major_m)} along "
        f"{round(ellipse.angle_deg) % 180:03d}°, ±{length(ellipse.minor_m)} across."
    )


def medians(estimates: Sequence[Estimate]) -> str:
    spread = length(float(np.median([one.ellipse.major_m for one in estimates])))
    error = float(np.median([series.position_width(one.mc_interval) for one in estimates]))
    return f"Medians: target within ±{spread}" + f", Monte Carlo error ±{length(error)}" * (error > 0) + "."


def set_apart(estimates: Sequence[Estimate], kept: Sequence[Estimate], *, scored: bool = False) -> list[str]:
    """A line about the estimates that have no range, if there are any. Those `kept` were not set apart."""
    if not any(map(series.has_range, estimates)):
        return ["Warning: the bearings never fix the range, so it is mostly the starting guess."]
    count = len(estimates) - len(kept)
    line = "Set apart, and left out of the axes' limits" + " and the scores" * (not scored)
    return [f"{line}: {counted(count, 'estimate')} with no range."] * bool(count)


def against_truth(scores: Scores) -> str:
    if not scores.count:
        return "Against the truth: no estimate is near enough to a target to be paired with it."
    line = (
        f"Against the truth: RMSE {length(scores.rmse_m)}, median error {length(scores.median_m)}, "
        f"{scores.coverage:.1%} inside the 95% ellipse."
    )
    return line + (f" Median error in height {length(scores.height.median_m)}." if scores.height else "")


def _decimals(estimate: Estimate, unit_m: float, most: int) -> int:
    step = max(estimate.ellipse.minor_m, 1e-9) / 10 / unit_m
    return min(max(-math.floor(math.log10(step)), 0), most)


def _rounded(metres: float, estimate: Estimate) -> str:
    return f"{metres:z.{_decimals(estimate, 1.0, 4)}f}"


def _degrees(estimate: Estimate) -> str:
    decimals = max(_decimals(estimate, _METRES_PER_DEGREE, 8), 5)  # Five, a metre, is what a GPS shows.
    return f"{estimate.lat:z.{decimals}f}, {math.remainder(estimate.lon or 0.0, 360):z.{decimals}f}"
