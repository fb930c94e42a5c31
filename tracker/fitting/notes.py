"""What a fit found, as the comments at the top of its config."""

import json
import logging
import math

from tracker.config import Config
from tracker.fitting.search import Fit
from tracker.site.snapshot import Snapshot, changes
from tracker.tracking.hindsight import Hindsight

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
    return notes


def mounting_notes(hindsight: Hindsight, config: Config) -> list[str]:
    """Each correction with its standard errors, and whatever a config cannot state."""
    snapshot, notes = hindsight.last, []
    for name, report in snapshot.sensors.items():
        own, stated, shown = report.correction, config.sensor(name), json.dumps(name)
        if not own:
            continue
        found = (
            f"{key} {value:+.4g} +/- {getattr(report.std, key):.2g}" for key, value in own.found().items()
        )
        notes.append(f"Sensor {shown} is corrected by {', '.join(found)}.")
        if name == "default":
            notes.append(
                "That is not set below, since its table serves every sensor. Give the sensor a name."
            )
        elif (own.shift_x or own.shift_y) and stated.x is None and stated.lat is None:
            notes.append("Its place below counts only for messages that give none, so correct it in those.")
    if not notes:
        notes.append("No sensor is clearly turned, moved or on another clock.")
    if hindsight.changed_at is not None:
        notes.append(
            f"A sensor changed at about time {hindsight.changed_at:.10g}. This config holds from then."
        )
    for change in changes(Snapshot(), snapshot):
        if change.event == "sensor_suspect":
            names = ", ".join(map(json.dumps, change.sensors or [change.sensor]))
            cause = (
                "This geometry cannot tell which is biased" if change.sensors else "No correction is certain"
            )
            notes += [f"The lines of {names} miss.", f"{cause}, so the ellipse keeps the doubt."]
            log.warning("Warning: %s", change.message)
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
