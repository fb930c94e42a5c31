"""The prior on a new target's range from its first sensor."""

import math

import msgspec
import numpy as np

from tracker.compiling.decorators import kernel
from tracker.filters.model import Array


class RangePrior(msgspec.Struct, frozen=True):
    """Log range is normal, or uniform if `flat`, about `log_range` with `log_spread` (or half width).

    `focus` is the mean and spread of log range where other measurements of the same time cross the first.
    """

    log_range: float
    log_spread: float
    flat: bool = False
    focus: tuple[float, float] | None = None

    @property
    def typical_m(self) -> float:
        return 0.0 if self.flat else math.exp(self.focus[0] if self.focus else self.log_range)

    def draw(self, normals: Array, choices: Array) -> tuple[Array, Array | float]:
        """Ranges, four in five of them at the focus, and the log of their prior over their proposal."""
        log_ranges = self.log_range + self.log_spread * (2 * ndtr(normals) - 1 if self.flat else normals)
        log_ratios: Array | float = 0.0
        if self.focus:
            centre, spread = self.focus
            log_ranges = np.where(ndtr(choices) < 0.8, centre + spread * normals, log_ranges)
            log_focused = (
                math.log(0.8 * self.log_spread / spread) - 0.5 * ((log_ranges - centre) / spread) ** 2
            )
            log_focused += 0.5 * ((log_ranges - self.log_range) / self.log_spread) ** 2
            log_ratios = -np.logaddexp(math.log(0.2), log_focused)
        return np.exp(np.minimum(log_ranges, 25.0)), log_ratios


@kernel
def ndtr(values: Array) -> Array:
    """The standard normal distribution function. SciPy's would add a quarter of a second to every start."""
    shares = np.empty(len(values))
    for i in range(len(values)):
        shares[i] = 0.5 * math.erfc(-values[i] * math.sqrt(0.5))
    return shares
