"""`tracker smooth`."""

import click

from tracker.cli.options import config_files, estimates_option, strict_option, tracking_options
from tracker.cli.progress import progress
from tracker.cli.replay import open_recording
from tracker.config import Config
from tracker.formats.write import check_output, open_writer, output_format


@click.command()
@click.argument("file")
@estimates_option
@click.option("--particles", type=click.IntRange(16, 2**24), metavar="N", help="Proposals for each time.")
@strict_option
@tracking_options
def smooth(
    file: str, out: str | None, particles: int | None, strict: bool, config: Config, threads: int | None
) -> None:
    """The best track in hindsight, as estimates.

    Like `replay`, but each estimate also uses the bearings that came after it.
    """
    from tracker.tracking.smoother import smooth_bearings
    from tracker.tracking.warmup import announce_compiling

    output_format(out)
    check_output(out, [file, *config_files()])
    recording = open_recording(file, config, strict=strict)
    announce_compiling()
    times, written = len({(bearing.track, bearing.time) for bearing in recording}), 0
    with open_writer(out) as writer, progress("Smoothing", 2 * times, uses_stdout=not out) as step:
        for estimate in smooth_bearings(
            recording,
            config,
            particles=particles,
            threads=threads or 1,
            on_refused=recording.refuse,
            on_time=step,
        ):
            writer.write(estimate)
            written += 1
        if not written and recording.skipped.counts:
            raise recording.skipped.nothing_left("bearings")
    recording.skipped.report()
