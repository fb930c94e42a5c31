"""A part of the plane or the globe that a score leaves out, because the truth does."""

import math
import re
from collections.abc import Iterable, Sequence

from tracker.errors import InputError
from tracker.messages import Estimate

_RULE = re.compile(r"\s*(x|y|lat|lon)\s*([<>])(.+)")


class LeftOut:
    """The places where any of some rules holds, each such as `x<2.1`, in the truth's own coordinates."""

    def __init__(self, rules: str | Iterable[str], geographic: bool) -> None:
        self._geographic = geographic
        self._rules = [self._parsed(rule) for rule in ([rules] if isinstance(rules, str) else rules)]

    def _parsed(self, rule: str) -> tuple[int, int, float]:
        axes = ("lat", "lon") if self._geographic else ("x", "y")
        found = _RULE.fullmatch(str(rule))
        try:
            limit = float(found[3]) if found else math.nan
        except ValueError:
            limit = math.nan
        if not found or found[1] not in axes or math.isnan(limit):
            raise InputError(
                f"cannot leave out {rule!r}: the truth is in {axes[0]} and {axes[1]}, "
                f"so write a rule such as '{axes[0]}<2.1' or '{axes[1]}>50'"
            )
        return axes.index(found[1]), 1 if found[2] == ">" else -1, limit

    def holds(self, place: Sequence[float]) -> bool:
        return any(sign * (place[axis] - limit) > 0 for axis, sign, limit in self._rules)

    def place(self, estimate: Estimate) -> tuple[float, float]:
        """Where the estimate is, in the truth's coordinates."""
        if self._geographic and estimate.lat is not None and estimate.lon is not None:
            return estimate.lat, estimate.lon
        return estimate.state.x, estimate.state.y
