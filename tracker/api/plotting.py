"""`plot`."""

import os
from collections.abc import Iterable
from pathlib import Path

from matplotlib.figure import Figure

from tracker.api.inputs import Data, estimates_in, optional_number, paths_in, truths_in
from tracker.config.sources import ConfigLike, Settings, as_config
from tracker.errors import InputError
from tracker.formats.write import check_output, open_output
from tracker.views.report import file_kind, make_report, rendered


def plot(
    estimates: Data,
    truth: Data = None,
    config: ConfigLike = None,
    *,
    settings: Settings = (),
    track: str | int | None = None,
    out: str | os.PathLike[str] | None = None,
    cutoff: float | None = None,
    leave_out: str | Iterable[str] = (),
) -> Figure:
    """The figure of `tracker report`. It shows itself in a notebook, and `out` saves it as PNG, SVG or PDF.

    `estimates` and `truth` may each be a path, a data frame or rows, and the truth's dates are read by the
    config's `[input]`. `track` picks one track of several. `cutoff` and `leave_out` are those of `score`.
    """
    if not isinstance(out, str | os.PathLike | None):
        raise TypeError(f"out must be a file's path, not {type(out).__name__}")
    if isinstance(truth, str | os.PathLike) and Path(truth).suffix.lower() in (".png", ".svg", ".pdf"):
        raise InputError(f"the second argument is the truth; save the figure with out={os.fspath(truth)!r}")
    own, kind = as_config(config, settings), "png" if out is None else file_kind(Path(out))
    check_output(out, paths_in(estimates, truth, config))
    if not (found := list(estimates_in(estimates))):
        raise InputError("there are no estimates to plot")
    truths = None if truth is None else truths_in(truth, own, list(found[0].group or ()))
    name = None if track is None else str(track)
    figure = make_report(found, truths, name, cutoff=optional_number("cutoff", cutoff), leave_out=leave_out)
    if out is not None:
        image = rendered(figure, kind)
        with open_output(out) as file:
            file.write(image)
    return figure
