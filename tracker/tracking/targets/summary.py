"""What a replay says of a source when its bearings end."""

import logging

from tracker.errors import set_option
from tracker.tracking.protocol import Tracking

log = logging.getLogger(__name__)


def report(source: Tracking) -> None:
    counts, settings = source.counts, source.config.association
    log.info("Source %r: %s confirmed.", source.name, _targets(counts.named))
    if counts.dropped_tentative:
        more = set_option("association.max_tentative", min(2 * settings.max_tentative, 65_536))
        log.warning(
            "Warning: source %r dropped %s while tentative, so a real one may have been found late or not at "
            "all. To hold more, use %s.",
            *(source.name, _targets(counts.dropped_tentative), more),
        )
    if counts.dropped_confirmed:
        more = set_option("association.max_targets", min(2 * settings.max_targets, 4096))
        log.warning(
            "Warning: source %r had no room to publish %s. To hold more, use %s.",
            *(source.name, _targets(counts.dropped_confirmed), more),
        )


def _targets(count: int) -> str:
    return f"{count:,} target{'s' * (count != 1)}"
