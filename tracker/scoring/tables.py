"""Scores as text."""

import math

from tracker.scoring.figures import Scores

Row = tuple[str, ...]


def as_text(scores: Scores) -> str:
    """A table of horizontal errors, then whatever else was scored."""
    named = [(name if name.isprintable() else repr(name), own) for name, own in scores.tracks.items()]
    named += [("(all)", scores)] * (len(named) != 1)
    parts = [_errors(named) if scores.gospa_m is None else _targets(named), _heights(named)]
    if scores.mode_median_m is not None:
        parts.append(f"The most probable points have a median error of {_metres(scores.mode_median_m)} m.")
    if scores.gospa_m is not None:
        parts.append(
            f"GOSPA {_metres(scores.gospa_m)} m for each target, with a cutoff of {scores.cutoff_m:g} m\n"
            f"missed {scores.missed:.1%}, false {scores.false:.1%}, identity switches {scores.switches}"
        )
    return "\n\n".join(filter(None, parts))


def _errors(named: list[tuple[str, Scores]]) -> str:
    """The estimates that do not know their range have a table of their own."""
    ranged = [(name, own) for name, own in named if not own.only_unobservable]
    flagged = [(name, own if own.only_unobservable else own.range_unobservable) for name, own in named]
    titles = ("estimates", "RMSE m", "median m", "worst m", "inside 95%")
    tables = (
        _table((title, *titles), [(name, *_cells(own)) for name, own in rows if own])
        for title, rows in (("track", ranged), ("range unobservable", flagged))
    )
    return "\n\n".join(filter(None, tables))


def _targets(named: list[tuple[str, Scores]]) -> str:
    titles = ("target", "matched", "RMSE m", "median m", "worst m", "inside 95%", "missed", "switches")
    return _table(
        titles, [(name, *_cells(own), _share(own.missed), str(own.switches)) for name, own in named]
    )


def _heights(named: list[tuple[str, Scores]]) -> str:
    titles = ("with height", "estimates", "height RMSE m", "3-D median m", "3-D 99% m", "inside 95%")
    rows = [
        (name, str(up.count), *map(_metres, (up.rmse_m, up.median_3d_m, up.p99_3d_m)), _share(up.coverage_3d))
        for name, own in named
        if (up := own.height)
    ]
    return _table(titles, rows)


def _cells(own: Scores) -> Row:
    return str(own.count), *map(_metres, (own.rmse_m, own.median_m, own.max_m)), _share(own.coverage)


def _metres(value: float) -> str:
    return "-" if math.isnan(value) else f"{value:.{1 if value >= 100 else 3}f}"


def _share(value: float | None) -> str:
    return "-" if value is None or math.isnan(value) else f"{value:.1%}"


def _table(titles: Row, rows: list[Row]) -> str:
    if not rows:
        return ""
    first, *widths = (max(map(len, column)) for column in zip(titles, *rows, strict=True))
    lines = ([name.ljust(first), *map(str.rjust, cells, widths)] for name, *cells in [titles, *rows])
    return "\n".join("  ".join(line) for line in lines)
