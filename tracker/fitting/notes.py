"""What a fit found, as the comments at the top of its config."""

import json
import logging
import math

from tracker.fitting.search import Fit

log = logging.getLogger(__name__)


def fit_notes(found: Fit, count: int) -> list[str]:
    candidate = found.candidate
    notes = [f"Fitted to {count:,} bearings. Log likelihood {found.log_likelihood:.1f}."]
    if candidate.motion == "auto":
        notes.append("No fixed kind of motion fits better than the default, which learns it while tracking.")
    if "decay_s" in candidate.free:
        speed = math.sqrt(candidate.values["q"] * candidate.values["decay_s"] / 2)
        notes.append(f"q and decay_s mean a usual speed of {speed:.3g} m/s on each axis.")
    if candidate.max_range_m:
        notes.append("max_range_m is 1.5 times the farthest range seen. Remove it if targets may go farther.")
    for name, (bias, error) in sorted(found.biases.known.items()):
        verdict = "set below" if name in candidate.biases else "too small to set"
        notes.append(f"Bias of sensor {json.dumps(name)}: {bias:+.2f} +/- {error:.2f} degrees, {verdict}.")
    if suspects := found.biases.suspects:
        names, degrees = ", ".join(map(json.dumps, suspects)), found.biases.disagreement_deg
        notes += [
            f"Sensors {names} disagree by {degrees:.2g} degrees.",
            "This geometry cannot tell which is biased. None is corrected, and the ellipse keeps the doubt.",
        ]
        log.warning("Warning: %s %s", *notes[-2:])
    elif not found.biases.known:
        notes.append("No sensor's bias is large enough for this geometry to show it.")
    return notes


def persistence_notes(found: Fit) -> list[str]:
    sigma_deg, degrees = found.candidate.values["sigma_deg"], found.learned.errors.persistent
    notes = [f"The likelihood alone (--likeliest) gives sigma_deg {sigma_deg:.3g}."]
    if found.learned.checked:
        return [*notes, f"How the lines miss each other shows errors that persist by {degrees:.2g} degrees."]
    return [
        *notes,
        f"Errors are taken to persist by {degrees:.2g} degrees, which is mostly a guess: to measure it,",
        "three or more sensors must follow a target for a long way. Lower unseen_deg if you know better.",
    ]


def interval_notes(intervals: dict[str, tuple[float, float]], acceptance: float, steps: int) -> list[str]:
    notes = [f"95% intervals from {steps:,} PMMH steps, {acceptance:.0%} of them accepted:"]
    notes += [f"  {name}: {low:.3g} to {high:.3g}" for name, (low, high) in intervals.items()]
    if acceptance * steps < 50:
        notes.append("So few moves make these too narrow. Raise --pmmh or --particles.")
    return notes
