"""The targets of one source of unlabelled bearings, each followed by an ordinary track."""

from tracker.config import Config
from tracker.tracking.protocol import TargetCounts
from tracker.tracking.targets.source import Targets
from tracker.tracking.track import Track

__all__ = ["TargetCounts", "Targets", "kind_of"]


def kind_of(config: Config) -> type[Track] | type[Targets]:
    return Targets if config.association.enabled else Track
