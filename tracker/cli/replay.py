"""`tracker replay`."""

import contextlib
import os
from collections.abc import Callable
from pathlib import Path

import click

from tracker.cli.advice import Advice
from tracker.cli.options import (
    associate_option,
    estimates_option,
    strict_option,
    tracking_options,
    with_filter,
)
from tracker.cli.pacing import AboveZero, Pace, max_wait_option
from tracker.cli.progress import counted, progress
from tracker.config import Config
from tracker.errors import InputError
from tracker.formats.read.recording import Recording, read_recording
from tracker.formats.read.skipped import Skipped
from tracker.formats.write import check_output, open_writer, output_format
from tracker.locating.occasions import suggest_locate
from tracker.messages import Estimate


@click.command()
@click.argument("file")
@estimates_option
@click.option("--particles", type=click.IntRange(1, 2**24), metavar="N", help="Proposals for each time.")
@click.option("--rate", type=AboveZero(1e12), metavar="R", help="Proposals for each second of stream time.")
@click.option("--speed", type=AboveZero(), metavar="X", help="Track it live, at X times real time.")
@max_wait_option
@click.option("--http", metavar="HOST:PORT", help="Show it on the dashboard, at --speed 1 unless told.")
@click.option("--truth", metavar="FILE", help="Draw this truth on the dashboard.")
@click.option(
    "--stay/--no-stay", default=None, help="Keep the dashboard up at the end. [default: if watched]"
)
@strict_option
@tracking_options
@associate_option
def replay(
    file: str,
    out: str | None,
    particles: int | None,
    rate: float | None,
    speed: float | None,
    max_wait: float,
    http: str | None,
    truth: str | None,
    stay: bool | None,
    strict: bool,
    config: Config,
    threads: int | None,
) -> None:
    """Track a recording or a journal.

    FILE is CSV, TSV, JSON Lines or a KrakenSDR log, gzipped or not (- for standard input), or a journal
    folder. Prints the final estimate for each track and time. Unless it is paced, the same input and
    settings give the same bytes.
    """
    live = speed is not None or http is not None
    if rate is not None and (particles is not None or live):
        raise click.UsageError(
            "--rate stands for a processor, so it excludes --particles, --speed and --http"
        )
    if truth is not None and http is None:
        raise click.UsageError(
            "--truth is for the dashboard (--http); `tracker score` compares with the truth"
        )
    given = click.get_current_context().params
    output_format(out)
    check_output(out, [file, truth, *given["config"]])

    if os.path.isdir(file):
        changed = any(given[key] is not None for key in ("engine", "seed", "particles", "rate"))
        if not (live or changed or given["config"] or given["settings"] or given["associate"]):
            return _repeat_journal(file, out, threads)
    recording = open_recording(file, config, strict=strict)
    if not config.association.enabled:
        suggest_locate(recording, config)
    advice = Advice(config)
    with contextlib.ExitStack() as output:
        writer = output.enter_context(open_writer(out))

        def keep(estimate: Estimate) -> None:
            writer.write(estimate)
            advice.add(estimate)
            if live:
                writer.flush()

        def finish() -> None:
            output.close()
            recording.skipped.report()
            advice.report()

        if live:
            from tracker.cli.live_replay import replay_live

            if particles is not None:
                config = with_filter(
                    config, particles=particles, max_particles=max(particles, 16), precision=0
                )
            pace = Pace(speed or 1.0, max_wait)
            replay_live(
                recording,
                config,
                pace,
                keep,
                finish,
                http=http,
                truth=truth,
                stay=stay,
                threads=threads,
                to_stdout=not out,
            )
        else:
            unread = recording.skipped.counts.total()
            _replay_unpaced(recording, config, keep, particles, rate, threads, to_stdout=not out)
            refused = recording.skipped.counts.total() - unread
            # Clutter alone gives no estimates, and that is an answer.
            has_answer = config.association.enabled and len(recording) > refused
            if not (advice.tracks or has_answer):
                raise recording.skipped.nothing_left("bearings")
            finish()
    return None


def open_recording(file: str, config: Config, *, strict: bool) -> Recording:
    """The bearings of a recording, or of a journal folder."""
    if not os.path.isdir(file):
        return read_recording(file, config, strict=strict)
    from tracker.service.journal.replay import journal_bearings

    return Recording(file, enumerate(journal_bearings(_journal(file)), 1), Skipped(file, strict=strict))


def _replay_unpaced(
    recording: Recording,
    config: Config,
    keep: Callable[[Estimate], None],
    particles: int | None,
    rate: float | None,
    threads: int | None,
    *,
    to_stdout: bool,
) -> None:
    from tracker.tracking.replay import track_bearings
    from tracker.tracking.warmup import announce_compiling

    announce_compiling()
    with progress("Tracking", len(recording), uses_stdout=to_stdout) as step:
        for estimate in track_bearings(
            recording,
            config,
            particles=particles,
            rate=rate,
            on_bearing=step,
            threads=threads or 1,
            on_refused=recording.refuse,
        ):
            keep(estimate)


def _journal(folder: str) -> Path:
    from tracker.service.journal.replay import is_journal

    if not is_journal(Path(folder)):
        raise InputError(f"{folder} is a folder that holds no journal; name a recording inside it")
    return Path(folder)


def _repeat_journal(folder: str, out: str | None, threads: int | None) -> None:
    from tracker.service.journal.replay import replay_journal

    journal = _journal(folder)
    with open_writer(out) as writer, progress("Repeating", None, uses_stdout=not out) as step:
        for estimate in counted(replay_journal(journal, threads=threads or 1), step):
            writer.write(estimate)
