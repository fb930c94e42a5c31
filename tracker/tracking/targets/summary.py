"""What a source says of itself: where it may be missing targets, and what would help."""

import logging

from tracker.association import saturation
from tracker.errors import set_option
from tracker.filters.model import Array
from tracker.tracking.protocol import Tracking

log = logging.getLogger(__name__)


def report(source: Tracking) -> None:
    """At the end of a replay."""
    log.info("Source %r: %s confirmed.", source.name, _targets(source.counts.named))
    for text in source.warnings.values():
        log.warning("Warning: source %r %s.", source.name, text)


def warnings_of(source: Tracking, sensors: Array) -> dict[str, str]:
    """`sensors` are its associator's records."""
    counts, settings, found = source.counts, source.config.association, {}
    if share := saturation.saturated_share(sensors):
        found["saturated"] = (
            f"is saturated: no target explains {share:.0%} of its bearings. Unless those are false alarms, "
            f"targets are being missed, and some that are shown may be false. {_advice(source, sensors)}"
        )
    if counts.dropped_tentative and (cap := saturation.better_cap(sensors, settings.max_tentative)):
        found["dropped_tentative"] = (
            f"dropped {_targets(counts.dropped_tentative)} while tentative, so a real one may have been "
            f"found late or not at all. To hold more, use {set_option('association.max_tentative', cap)}"
        )
    if counts.dropped_confirmed:
        more = set_option("association.max_targets", min(2 * settings.max_targets, 4096))
        found["dropped_confirmed"] = (
            f"had no room to publish {_targets(counts.dropped_confirmed)}. To hold more, use {more}"
        )
    return found


def _advice(source: Tracking, sensors: Array) -> str:
    """Frames show the scale of the errors and speeds, so stating those helps only lone bearings."""
    if saturation.reports_frames(sensors):
        return "To tell them apart, add sensors or give elevations"
    unstated = [set_option("sensors.default.sigma_deg", "DEGREES")] * bool(sensors["learns"].any())
    unstated += [set_option("association.speed", "SPEED")] * (source.config.motion.kind == "learned")
    advice = "To tell them apart, give the same time to all that a sensor detects at once"
    return f"{advice}, or use {' '.join(unstated)}" if unstated else advice


def _targets(count: int) -> str:
    return f"{count:,} target{'s' * (count != 1)}"
