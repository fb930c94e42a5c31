"""`tracker report`."""

import logging
from pathlib import Path

import click

from tracker.errors import InputError
from tracker.messages import Estimate

log = logging.getLogger(__name__)

_NAMES_SHOWN = 10  # As many as fit a line.


@click.command()
@click.argument("estimates")
@click.option(
    "--out", required=True, type=click.Path(dir_okay=False, path_type=Path), help="A .png, .svg or .pdf file."
)
@click.option("--truth", metavar="FILE", help="Where the target really was; adds error and coverage.")
@click.option("--track", metavar="NAME", help="[default: the track with the most estimates]")
def report(estimates: str, out: Path, truth: str | None, track: str | None) -> None:
    """Draw a file of ESTIMATES (- is standard input) as one figure."""
    from tracker.formats.read.estimates import read_estimates
    from tracker.formats.read.truth import read_truth, truth_for
    from tracker.formats.write import check_output, open_output
    from tracker.views.report import FORMATS, render_report

    kind = out.suffix.lower().lstrip(".")
    if kind not in FORMATS:
        raise InputError(f"{out}: the name must end in .png, .svg or .pdf")
    if not out.parent.is_dir():
        raise InputError(f"{out}: there is no folder {out.parent}")
    check_output(out, [estimates, truth])
    tracks: dict[str, list[Estimate]] = {}
    for estimate in read_estimates(estimates):
        tracks.setdefault(estimate.track, []).append(estimate)
    name = _choose(tracks, track, estimates)

    known = None
    if truth is not None:
        known = truth_for(read_truth(truth), name)
        if known is None:
            raise InputError(f"{truth}: no truth for track {name!r}")
        if not any(known.miss(estimate) for estimate in tracks[name]):
            raise InputError(
                f"{truth}: its times, {known.times[0]:.1f} to {known.times[-1]:.1f} s, cover none of the "
                f"estimates, {tracks[name][0].time:.1f} to {tracks[name][-1].time:.1f} s"
            )
    with open_output(out) as file:
        file.write(render_report(tracks, name, known, kind))


def _choose(tracks: dict[str, list[Estimate]], wanted: str | None, place: str) -> str:
    names = sorted(tracks, key=lambda name: (-len(tracks[name]), name))
    listed = ", ".join(map(repr, names[:_NAMES_SHOWN])) + (", ..." if len(names) > _NAMES_SHOWN else "")
    if wanted is None and len(names) > 1:
        log.info("Drawing %r of %d tracks (%s); --track picks another.", names[0], len(names), listed)
    if wanted is not None and wanted not in tracks:
        raise InputError(f"{place}: no track named {wanted!r}; it has {listed}")
    return names[0] if wanted is None else wanted
