"""Each sensor's standing, for `/sensors`, `/site.toml`, the metrics and the page."""

from typing import Any

import msgspec

from tracker.config import Config
from tracker.config.tables import as_toml, stated_tables
from tracker.config.tracking import PLACE_KEYS
from tracker.site.snapshot import Snapshot

SENSORS_VERSION = 1
STATUSES = ("suspect", "silent", "corrected", "disabled", "ok", "learning", "unchecked")  # Most urgent first.
UNUSUAL = STATUSES[:4]


class Standing(msgspec.Struct, omit_defaults=True):
    """`corrections` count from what the config states, and `std` holds their standard errors."""

    sensor: str
    status: str
    message: str = ""
    time: float | None = None  # Of its newest bearing.
    white_deg: float | None = None
    persistent_deg: float | None = None
    doubt_deg: float | None = None
    corrections: dict[str, float] = {}
    std: dict[str, float] = {}
    suspects: tuple[str, ...] = ()  # With it, those among which the geometry cannot choose.


def by_urgency(standings: list[Standing], most: int) -> list[Standing]:
    return sorted(standings, key=lambda each: (STATUSES.index(each.status), each.sensor))[:most]


def site_toml(snapshot: Snapshot, config: Config) -> str:
    """The config's tables of sensors, with the corrections stated. It holds no other table, so no secret."""
    sensors: dict[str, Any] = stated_tables(config).get("sensors", {})
    for name, found in snapshot.as_tables(config).get("sensors", {}).items():
        replaced = () if found.keys().isdisjoint(PLACE_KEYS) else PLACE_KEYS
        sensors[name] = {
            key: own for key, own in sensors.get(name, {}).items() if key not in replaced
        } | found
    heading = (
        "# The sensors as stated, with the site's corrections. A place in a message overrides one here.\n"
    )
    return heading + as_toml({"sensors": sensors} if sensors else {})
