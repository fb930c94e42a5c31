"""What every report has: its style, a heading, a key, and perhaps a table."""

import io
from collections.abc import Sequence
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any

import matplotlib.style
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from tracker.errors import InputError
from tracker.views import palette

# Without its date, the same estimates give the same file.
FORMATS: dict[str, dict[str, None]] = {"png": {}, "svg": {"Date": None}, "pdf": {"CreationDate": None}}
TABLE_ROWS = 30  # As many as fit the sheet's height.

_WIDTH_IN = 14.0
_TITLE_IN, _LINE_IN, _KEY_ROW_IN = 0.55, 0.22, 0.24  # What each takes of the height, with its spacing.
_KEY_COLUMNS = 4
_LETTER_EM = 0.6  # A digit's width in the report's font, which few letters exceed.
_SHARE_BEFORE_LAYOUT = 0.8  # Of their final width, axes have this much until the figure is drawn.
_NOTEBOOK_DPI = 90  # About as wide as a notebook's cell.


def styled() -> AbstractContextManager[None]:
    """The report's style, whatever the caller's own, which comes back afterwards."""
    return matplotlib.style.context(["default", palette.STYLE])


class Sheet(Figure):
    """A figure that keeps its style when it is saved later, and that a notebook shows without pyplot."""

    def savefig(self, *args: Any, **options: Any) -> None:
        with styled():
            super().savefig(*args, **options)

    def _repr_png_(self) -> bytes:
        data = io.BytesIO()
        self.savefig(data, format="png", dpi=_NOTEBOOK_DPI)
        return data.getvalue()

    def caption(self, title: str, lines: Sequence[str], key: Sequence[Artist]) -> None:
        """Put the title and the lines above the panels, and the key below."""
        height = self.get_figheight()
        top = 1 - (_TITLE_IN + _LINE_IN * len(lines)) / height
        bottom = (0.15 + _KEY_ROW_IN * -(-len(key) // _KEY_COLUMNS)) / height
        self.set_layout_engine("constrained", rect=(0.012, bottom, 0.976, top - bottom), w_pad=0.09)
        self.text(0.015, 1 - 0.15 / height, title, fontsize=15, fontweight="bold", va="top")
        self.text(0.015, 1 - 0.47 / height, "\n".join(lines), va="top", linespacing=1.6, fontsize=9.5)
        self.legend(handles=key, loc="lower left", bbox_to_anchor=(0.01, 0.003), ncols=_KEY_COLUMNS)


def new_sheet(height_in: float) -> Sheet:
    return Sheet(figsize=(_WIDTH_IN, height_in), layout="constrained")


def mark(label: str, marker: str, colour: str, **style: Any) -> Line2D:
    """An entry of the key."""
    return Line2D([], [], marker=marker, color=colour, linestyle="", label=label, **style)


def draw_table(axes: Axes, title: str, header: Sequence[str], rows: Sequence[Sequence[str]]) -> None:
    """At most `TABLE_ROWS` rows, from the top. A column with nothing in it is left out."""
    columns = [column for column in zip(header, *rows, strict=True) if any(column[1:])]
    letters = [max(map(len, column)) + 2 for column in columns]
    room_pt = 72 * _WIDTH_IN * axes.get_position().width / _SHARE_BEFORE_LAYOUT
    size = min(9.0, room_pt / (_LETTER_EM * sum(letters)))
    axes.set(xlim=(0, room_pt / (_LETTER_EM * size)), ylim=(TABLE_ROWS + 0.5, -0.7), title=title)
    axes.set_axis_off()
    for at, column in enumerate(columns):
        for row, text in enumerate(column):
            colour = palette.INK if row else palette.MUTED
            axes.text(sum(letters[:at]), row, text, fontsize=size, va="center", color=colour, in_layout=False)
    axes.hlines([row + 0.5 for row in range(len(rows) + 1)], 0, sum(letters), palette.RULE, linewidth=0.7)


def file_kind(out: Path) -> str:
    """The one of `FORMATS` that this name asks for. Raises `InputError` if it cannot be written."""
    kind = out.suffix.lower().lstrip(".")
    if kind not in FORMATS:
        raise InputError(f"{out}: the name must end in .png, .svg or .pdf")
    if not out.parent.is_dir():
        raise InputError(f"{out}: there is no folder {out.parent}")
    return kind


def rendered(figure: Figure, kind: str) -> bytes:
    """The bytes of a file in one of `FORMATS`."""
    data = io.BytesIO()
    figure.savefig(data, format=kind, metadata=FORMATS[kind])
    return data.getvalue()
