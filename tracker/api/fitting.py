"""`fit`."""

import logging
import os
import tomllib
from collections.abc import Iterable, Mapping

import numpy as np

from tracker.api import progress as bars
from tracker.api.inputs import Data, open_bearings, paths_in, several_recordings, truths_in, whole_number
from tracker.api.journals import config_for
from tracker.config import Config, config_from_tables
from tracker.config.layers import merged
from tracker.config.sources import ConfigLike, Settings
from tracker.config.tables import as_toml, stated_tables
from tracker.errors import BearingError, InputError, set_option
from tracker.filters.model import Array
from tracker.fitting import FEWEST_BEARINGS, mounting
from tracker.fitting.candidate import MOTION_PARAMETERS
from tracker.fitting.evidence import Evidence
from tracker.fitting.notes import fit_notes, interval_notes, mounting_notes, persistence_notes
from tracker.fitting.search import USUAL_RUNS, Search
from tracker.formats.read.recording import Recording
from tracker.formats.read.truth import TruthTrack, truth_of
from tracker.formats.write import check_output, open_output
from tracker.messages import Bearing, Estimate
from tracker.tracking.offline import by_track, drawn_windows
from tracker.tracking.warmup import announce_compiling, warm_up

log = logging.getLogger(__name__)


def fit(
    bearings: Data,
    config: ConfigLike = None,
    *,
    settings: Settings = (),
    out: str | os.PathLike[str] | None = None,
    truth: Data | None = None,
    particles: int = 2048,
    max_bearings: int = 5000,
    pmmh: int | None = None,
    likeliest: bool = False,
    threads: int = 1,
    strict: bool = False,
    progress: bool = False,
) -> Config:
    """Learn the motion and the sensors' errors, mountings and clocks, and return them as a config.

    `bearings` is one recording, or a list of paths or frames. `out` saves the config as TOML, under notes on
    what was found; the notes are also logged. More `threads` start processes, so a script that asks for them
    needs an `if __name__ == "__main__"` guard. No `truth` is needed; with one, the sensors are calibrated
    against the target's known places.
    """
    recordings = several_recordings(bearings)
    check_output(out, paths_in([*recordings, *([] if truth is None else [truth])], config))
    if out is not None and not os.path.isdir(os.path.dirname(os.path.abspath(out))):
        raise InputError(f"{out}: its folder does not exist")
    config = config_for(recordings[0], config, settings)
    pmmh = None if pmmh is None else whole_number("pmmh", pmmh, 20, 2**31)
    particles, threads = (
        whole_number("particles", particles, 256, 2**20),
        whole_number("threads", threads, 1, 256),
    )
    max_bearings = whole_number("max_bearings", max_bearings, FEWEST_BEARINGS, 2**31)
    if config.association.enabled:
        raise InputError(
            "fit needs each bearing's target to be named. If each `track` is one target, use "
            + set_option("association.enabled", False)
        )
    streams = _streams(
        (open_bearings(each, config, strict=strict) for each in recordings), config, max_bearings
    )
    warm_up(Config())
    log.info("Checking the sensors against %s", "each other" if truth is None else "the truth")
    if truth is None:
        hindsight = mounting.from_bearings(streams, config)
    else:
        hindsight = mounting.from_truth(streams, config, _true_place(truths_in(truth, config, [])))
    streams = [[own for own, _ in hindsight.corrected(stream)] for stream in streams]
    base = stated_tables(config)
    noise = base.get("sensors", {}).get("default", {}).get("noise")
    motions = ["decaying_velocity", *sorted(set(MOTION_PARAMETERS) - {"decaying_velocity"})]
    runs = USUAL_RUNS + (pmmh or 0) * 5 // 4
    with (
        bars.progress("Fitting", runs, wanted=progress) as step,
        Evidence(streams, max_bearings, base, threads, step) as evidence,
    ):
        search = Search(evidence, particles, config.filter.seed)
        found = search.run(
            motions if config.motion.model == "auto" else [config.motion.model],
            [noise] if noise else ["robust", "student", "gaussian"],
        )
        notes = fit_notes(found, sum(map(len, evidence.streams))) + mounting_notes(hindsight, config)
        if pmmh:
            log.info("Sampling the posterior")
            notes += interval_notes(*search.intervals(found.candidate, pmmh), pmmh)
    best = found.candidate
    if not likeliest:
        best = best.allowing(found.learned.errors, may_be_robust=noise in (None, "robust"))
        notes += persistence_notes(found)
    if out != "-":
        log.info("%s", "\n".join(notes))
    tables = merged(best.tables(base), hindsight.last.as_tables(config))
    text = "".join(f"# {note}\n" for note in notes) + "\n" + as_toml(tables)
    if out is not None:
        with open_output(out) as file:
            file.write(text.encode())
    return config_from_tables(tomllib.loads(text))


def _true_place(truths: Mapping[str, TruthTrack]) -> mounting.TruePlace:
    def true_place(estimate: Estimate) -> Array:
        if (own := truth_of(truths, estimate)) is None or own.miss(estimate) is None:
            return np.full(3, np.nan)
        return np.append(own.beside(estimate), own.height_at(estimate.time))

    return true_place


def _streams(recordings: Iterable[Recording], config: Config, most: int) -> list[list[Bearing]]:
    """Each track of each file, less the bearings that a track would refuse."""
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
