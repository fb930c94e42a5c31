"""`tracker replay`."""

import contextlib
from typing import Any

import click

from tracker.api.journals import is_folder, published_finals
from tracker.api.progress import counted, has_room, progress
from tracker.cli.events import open_events
from tracker.cli.options import (
    associate_option,
    estimates_option,
    events_option,
    strict_option,
    tracking_options,
    with_filter,
)
from tracker.cli.pacing import AboveZero, Pace, max_wait_option
from tracker.config import Config
from tracker.events.reporter import replay_reporter
from tracker.formats.write import check_output, open_writer, output_format
from tracker.messages import Estimate


@click.command()
@click.argument("file")
@estimates_option
@events_option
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
    events: str | None,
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
    emit = click.get_current_context().with_resource(
        open_events(events, config, out, [file, truth, *given["config"]])
    )

    if live:
        _replay_live(
            file,
            out,
            config,
            particles,
            Pace(speed or 1.0, max_wait),
            strict,
            http=http,
            truth=truth,
            stay=stay,
            threads=threads,
            emit=emit,
        )
        return
    changed = any(given[key] is not None for key in ("engine", "seed", "particles", "rate"))
    if is_folder(file) and not (changed or given["config"] or given["settings"] or given["associate"]):
        finals = published_finals(file, replay_reporter(config, emit))
        with open_writer(out) as writer, progress("Repeating", None, uses_stdout=not out) as step:
            for estimate in counted(finals, step):
                writer.write(estimate)
        return
    from tracker.api.tracking import track_bearings

    finals = track_bearings(
        file,
        config,
        particles=particles,
        rate=rate,
        threads=threads or 1,
        strict=strict,
        progress=has_room(not out),
        on_event=emit,
    )
    with open_writer(out) as writer:
        for estimate in finals:
            writer.write(estimate)


def _replay_live(
    file: str,
    out: str | None,
    config: Config,
    particles: int | None,
    pace: Pace,
    strict: bool,
    **options: Any,
) -> None:
    from tracker.api.advice import Advice
    from tracker.api.tracking import open_for_tracking
    from tracker.cli.live_replay import replay_live

    recording, advice = open_for_tracking(file, config, strict), Advice(config)
    if particles is not None:
        config = with_filter(config, particles=particles, max_particles=max(particles, 16), precision=0)
    with contextlib.ExitStack() as output:
        writer = output.enter_context(open_writer(out))

        def keep(estimate: Estimate) -> None:
            writer.write(estimate)
            advice.add(estimate)
            writer.flush()

        def finish() -> None:
            output.close()
            recording.skipped.report()
            advice.report()

        replay_live(recording, config, pace, keep, finish, to_stdout=not out, **options)
