"""`tracker fit`."""

from __future__ import annotations

import json
import logging
import math
import os
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from tracker.cli.options import config_files, strict_option, tracking_options
from tracker.cli.progress import progress
from tracker.cli.replay import open_recording
from tracker.config import Config
from tracker.config.tables import as_toml, stated_tables
from tracker.errors import BearingError, InputError, set_option
from tracker.messages import Bearing

if TYPE_CHECKING:
    from tracker.fitting.search import Fit
    from tracker.formats.read.recording import Recording

log = logging.getLogger(__name__)

FEWEST_BEARINGS = 10  # The search has about five settings to learn.


@click.command()
@click.argument("files", metavar="FILE...", nargs=-1, required=True)
@click.option("--out", metavar="FILE", help="Where the config goes.  [default: standard output]")
@click.option("--pmmh", type=click.IntRange(20), metavar="STEPS", help="Add 95% intervals, by PMMH. Slow.")
@click.option("--particles", type=click.IntRange(256, 2**20), default=2048, show_default=True, metavar="N")
@click.option(
    "--max-bearings", type=click.IntRange(FEWEST_BEARINGS), default=5000, show_default=True, metavar="N",
    help="Use the first part of each track, this many in all.",
)  # fmt: skip
@click.option("--likeliest", is_flag=True, help="Leave out the persistent error that the likelihood misses.")
@strict_option
@tracking_options
def fit(
    files: tuple[str, ...],
    out: str | None,
    pmmh: int | None,
    particles: int,
    max_bearings: int,
    likeliest: bool,
    strict: bool,
    config: Config,
    threads: int | None,
) -> None:
    """Learn motion and sensor settings without truth; print a config.

    Like sensors share the fitted noise, and each gets its own bias where the geometry shows one. A --config
    supplies the layout and the sensors' places, and a motion model or a noise that it names is kept.
    """
    from tracker.formats.write import check_output, open_output

    check_output(out, [*files, *config_files()])
    if out and not Path(out).resolve().parent.is_dir():
        raise InputError(f"{out}: its folder does not exist")
    recordings = (open_recording(file, config, strict=strict) for file in files)
    text = fitted_toml(recordings, config, pmmh, particles, max_bearings, likeliest, threads)
    with open_output(out) as file:
        file.write(text.encode())


def fitted_toml(
    recordings: Iterable[Recording],
    config: Config,
    pmmh: int | None,
    particles: int,
    max_bearings: int,
    likeliest: bool,
    threads: int | None,
) -> str:
    """The fitted config, under comments that say what was found. `tracker.fit` calls this too."""
    from tracker.fitting.candidate import MOTION_PARAMETERS
    from tracker.fitting.evidence import Evidence
    from tracker.fitting.search import USUAL_RUNS, Search
    from tracker.tracking.warmup import warm_up

    if config.association.enabled:
        raise InputError(
            "fit needs each bearing's target to be named. If each `track` is one target, use "
            + set_option("association.enabled", False)
        )
    streams = _streams(recordings, config, max_bearings)
    warm_up(Config())
    base = stated_tables(config)
    noise = base.get("sensors", {}).get("default", {}).get("noise")
    motions = ["decaying_velocity", *sorted(set(MOTION_PARAMETERS) - {"decaying_velocity"})]
    runs = USUAL_RUNS + (pmmh or 0) * 5 // 4
    with (
        progress("Fitting", runs) as step,
        Evidence(streams, max_bearings, base, threads or min(os.cpu_count() or 1, 12), step) as evidence,
    ):
        search = Search(evidence, particles, config.filter.seed)
        found = search.run(
            motions if config.motion.model == "auto" else [config.motion.model],
            [noise] if noise else ["robust", "student", "gaussian"],
        )
        notes = _notes(found, sum(map(len, evidence.streams)))
        if pmmh:
            log.info("Sampling the posterior")
            notes += _interval_notes(*search.intervals(found.candidate, pmmh), pmmh)
    best = found.candidate
    if not likeliest:
        best = best.allowing(found.lessons.errors, may_be_robust=noise in (None, "robust"))
        notes += _persistence_notes(found)
    return _toml(notes, best.tables(base))


def _streams(recordings: Iterable[Recording], config: Config, most: int) -> list[list[Bearing]]:
    """Each track of each file, less the bearings that a track would refuse."""
    from tracker.tracking.offline import by_track, drawn_windows
    from tracker.tracking.warmup import announce_compiling

    announce_compiling()
    streams = []
    for recording in recordings:
        refused: set[int] = set()

        def refuse(bearing: Bearing, error: BearingError) -> None:
            refused.add(id(bearing))  # noqa: B023
            recording.refuse(bearing, error)  # noqa: B023

        for bearings in by_track(recording).values():
            for _ in drawn_windows(bearings[:most], config, 16, refuse):
                pass
            streams.append([bearing for bearing in bearings if id(bearing) not in refused])
        if recording.skipped.counts and len(refused) == len(recording):
            raise recording.skipped.nothing_left("bearings")
        recording.skipped.report()
    count = sum(map(len, streams))
    if count < FEWEST_BEARINGS:
        raise InputError(
            f"{count} bearings are too few to fit; it takes {FEWEST_BEARINGS}, and hundreds are better"
        )
    if count > most:
        log.info("Using the first %d of %d bearings; --max-bearings changes that", most, count)
    return [stream for stream in streams if stream]


def _notes(found: Fit, count: int) -> list[str]:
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


def _persistence_notes(found: Fit) -> list[str]:
    sigma_deg, degrees = found.candidate.values["sigma_deg"], found.lessons.errors.persistent
    notes = [f"The likelihood alone (--likeliest) gives sigma_deg {sigma_deg:.3g}."]
    if found.lessons.checked:
        return [*notes, f"How the lines miss each other shows errors that persist by {degrees:.2g} degrees."]
    return [
        *notes,
        f"Errors are taken to persist by {degrees:.2g} degrees, which is mostly a guess: to measure it,",
        "three or more sensors must follow a target for a long way. Lower unseen_deg if you know better.",
    ]


def _interval_notes(intervals: dict[str, tuple[float, float]], acceptance: float, steps: int) -> list[str]:
    notes = [f"95% intervals from {steps:,} PMMH steps, {acceptance:.0%} of them accepted:"]
    notes += [f"  {name}: {low:.3g} to {high:.3g}" for name, (low, high) in intervals.items()]
    if acceptance * steps < 50:
        notes.append("So few moves make these too narrow. Raise --pmmh or --particles.")
    return notes


def _toml(notes: list[str], tables: dict[str, Any]) -> str:
    return "".join(f"# {note}\n" for note in notes) + "\n" + as_toml(tables)
