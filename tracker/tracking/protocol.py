"""What takes the bearings that share a `track` value: one target's `Track`, or a source's `Targets`."""

from typing import NamedTuple, Protocol, Self

from tracker.config import Config
from tracker.filters.model import Array
from tracker.messages import Bearing, Estimate
from tracker.site.snapshot import Snapshot
from tracker.tracking.fallback import Load


class TargetCounts(NamedTuple):
    """Of unlabelled targets. `confirmed` and `tentative` are held now. The rest count from the start."""

    confirmed: int = 0
    tentative: int = 0
    named: int = 0
    ended: int = 0
    dropped_tentative: int = 0  # Forgotten for `association.max_tentative`.
    dropped_confirmed: int = 0  # Not published for `association.max_targets`.


_NO_TARGETS = TargetCounts()


class Tracking(Protocol):
    """All that a replay, the daemon and the journal use. The defaults are those of a single target."""

    name: str
    config: Config
    associates: bool = False
    """Whether its targets share each budget, and results depend on when `answer` is called."""

    def promise_order(self, fills_levels: bool) -> None: ...
    def observe(self, bearing: Bearing, load: Load = ...) -> list[Estimate]: ...
    def take_site(self, snapshot: Snapshot) -> None: ...
    def answer(self) -> None: ...
    def work(self, proposals: float) -> int: ...
    def estimates(self, changed: bool = False) -> list[Estimate]: ...
    def finish(self) -> list[Estimate]: ...
    def cloud(self, count: int, target: str | None = None) -> Array | None: ...
    def limit(self, max_particles: int) -> None: ...
    def thinned(self, particles: int) -> "Tracking": ...
    def checkpoint(self, particles: int | None = None) -> bytes: ...
    @property
    def time(self) -> float | None: ...
    @property
    def resting(self) -> bool: ...
    @property
    def falling_back(self) -> bool: ...
    @property
    def error(self) -> float: ...
    @property
    def first_proposals(self) -> int: ...
    @property
    def memory_bytes(self) -> int: ...
    @property
    def bytes_per_particle(self) -> int: ...

    def successor(self) -> Self:
        """One that starts afresh under the same name."""

    def end(self, time: float | None = None) -> list[Estimate]:
        """The last finals, when no more bearings will come."""
        return self.finish()

    @property
    def counts(self) -> TargetCounts:
        return _NO_TARGETS

    @property
    def warnings(self) -> dict[str, str]:
        """By cause: why targets may be missing, and what would help, in words that follow its name."""
        return {}
