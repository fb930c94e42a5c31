"""When a track leaves the bank for SMC or SQMC, and when it comes back."""

import msgspec

from tracker.filters.schedule import SMALLEST_BLOCK

ENDLESS = 2**40  # The budget of a replay, which has all the time that it needs.
FEWEST_PARTICLES = 512  # Fewer would save nothing: a step's Python already costs more than these.
_PRESSURE_LIMIT = 6  # Short of the default window, so that a lesser spell is one that the bank can mend.
_SHORTEST_HOLD, _LONGEST_HOLD = 5, 80  # Scans: soon enough to use a lull, and at most four doublings.
_ROOM = 4 * SMALLEST_BLOCK  # With a smaller budget the bank's first block alone would overrun its share.


class Load(msgspec.Struct, frozen=True, gc=False):
    """What the caller, who alone knows the time, has measured.

    `budget` is the proposals that the track can afford for each observation time at the present arrival
    rate (None: `filter.particles`). `backlog` counts its bearings that still wait behind this one.
    """

    budget: int | None = None
    backlog: int = 0


class Fallback(msgspec.Struct, frozen=True, gc=False):
    """`reason` is None while the bank runs. A track returns after `hold` calm times in a row.

    Leaving again soon after a return doubles the hold, so a load on the edge does not flap.
    """

    reason: str | None = None
    pressure: int = 0
    calm: int = _LONGEST_HOLD
    hold: int = _SHORTEST_HOLD

    def after(self, load: Load, collapse: bool) -> "Fallback":
        if not (load.backlog or collapse or self.pressure or self.reason) and self.calm == _LONGEST_HOLD:
            return self
        pressure = min(self.pressure + min(load.backlog, 3), _PRESSURE_LIMIT) if load.backlog else 0
        if self.reason is None:
            if pressure < _PRESSURE_LIMIT and not collapse:
                return Fallback(None, pressure, min(self.calm + 1, _LONGEST_HOLD), self.hold)
            hold = min(2 * self.hold, _LONGEST_HOLD) if self.calm < self.hold else _SHORTEST_HOLD
            return Fallback("collapse" if collapse else "backlog", pressure, 0, hold)
        cramped = self.reason == "backlog" and load.budget is not None and load.budget < _ROOM
        # One bearing that finds another waiting is chance. Two in a row are load.
        calm = 0 if pressure > 1 or collapse or cramped else self.calm + 1
        if calm < self.hold:
            return Fallback(
                "backlog" if pressure == _PRESSURE_LIMIT else self.reason, pressure, calm, self.hold
            )
        return Fallback(None, pressure, 0, self.hold)
