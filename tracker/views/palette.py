"""The report's look. The colours are those of the page's light theme."""

from typing import Any

INK = "#1a2230"
MUTED = "#5b6677"
FAINT = "#98a2b3"
RULE = "#e3e7ee"
BLUE = "#1f6fc5"
ORANGE = "#d9620a"
GREEN = "#0c9268"  # The Monte Carlo error; the estimate itself is orange.
PURPLE = "#a8478f"
# Far apart in hue, and all dark enough for a name on white.
TARGETS = (BLUE, ORANGE, "#0b7d62", PURPLE, "#b08900", "#0e9bb5", "#c62f3e", "#6b4fd0", "#6a8f1f", "#8a5a3c")

BAND: dict[str, Any] = {"facecolor": (BLUE, 0.28), "linewidth": 0}
MONTE_CARLO: dict[str, Any] = {"facecolor": (GREEN, 0.55), "linewidth": 0}
FALLBACK: dict[str, Any] = {"facecolor": (FAINT, 0.25), "linewidth": 0}
TRUTH: dict[str, Any] = {"color": INK, "linewidth": 0.8, "linestyle": (0, (4, 2.5))}
SILENCE: dict[str, Any] = {"color": FAINT, "linewidth": 0.9, "linestyle": ":"}
NO_RANGE: dict[str, Any] = {
    "color": MUTED,
    "marker": "o",
    "markersize": 3.5,
    "mew": 0.6,
    "mfc": "none",
    "ls": "",
}
NO_RANGE_SPAN: dict[str, Any] = {"facecolor": ("#f2c230", 0.2), "linewidth": 0}

STYLE: dict[Any, Any] = {
    "axes.axisbelow": True,
    "axes.edgecolor": RULE,
    "axes.formatter.limits": (-7, 10),
    "axes.formatter.useoffset": False,
    "axes.grid": True,
    "axes.labelcolor": MUTED,
    "axes.spines.right": False,
    "axes.spines.top": False,
    "axes.titlelocation": "left",
    "axes.titlesize": 9.5,
    "font.size": 9,
    "grid.color": RULE,
    "legend.fontsize": 8.5,
    "legend.frameon": False,
    "savefig.dpi": 130,
    "svg.hashsalt": "anytime-tracker",
    "text.color": INK,
    # A name such as "$5 tag $" is text, not mathematics.
    "text.parse_math": False,
    "xtick.color": RULE,
    "xtick.labelcolor": MUTED,
    "ytick.color": RULE,
    "ytick.labelcolor": MUTED,
}


def length(metres: float) -> str:
    """Two significant figures, in the unit that suits."""
    rounded = float(f"{metres:.2g}")
    if rounded >= 1000:
        return f"{rounded / 1000:,g} km"
    if rounded >= 0.1 or rounded == 0:
        return f"{rounded:g} m"
    return f"{rounded * 100:g} cm" if rounded >= 0.01 else f"{rounded * 1000:g} mm"


def label(name: str) -> str:
    """A name that fits a figure: one line, and no control characters, which SVG forbids."""
    printable = "".join(letter if letter.isprintable() else " " for letter in name)
    return printable if len(printable) <= 32 else f"{printable[:31]}…"
