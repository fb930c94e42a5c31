"""The targets of one source of unlabelled bearings, each followed by an ordinary track."""

from tracker.config import Config
from tracker.tracking.targets.source import TargetCounts, Targets
from tracker.tracking.track import Track

__all__ = ["TargetCounts", "Targets", "Tracking", "kind_of"]

Tracking = Track | Targets
"""What takes the bearings that share a `track` value."""


def kind_of(config: Config) -> type[Track] | type[Targets]:
    return Targets if config.association.enabled else Track
