"""What the map formats need of an estimate: a place on the globe, and a calendar time if it has one."""

from datetime import UTC, datetime

from tracker.errors import InputError, set_option
from tracker.formats.angles import signed_deg
from tracker.messages import Estimate

# Outside 1973 to 9999 a time is taken to count from some other origin than Unix's.
_CALENDAR_S = (1e8, 2.5e11)


def lat_lon(estimate: Estimate, output: str) -> tuple[float, float]:
    """Latitude, and longitude from -180 to 180. `output` names the format in the error."""
    if estimate.lat is None or estimate.lon is None:
        raise InputError(
            f"{output} needs latitude and longitude, but track {estimate.track!r} is on a plane (x and y); "
            f"give the sensors lat and lon, name the plane as in {set_option('input.crs', 'EPSG:32621')}, "
            "or choose JSON or CSV"
        )
    return estimate.lat, estimate.lon if abs(estimate.lon) <= 180 else signed_deg(estimate.lon)


def utc_text(time: float) -> str | None:
    """ISO 8601 to the millisecond, or None if this is no calendar time."""
    if not _CALENDAR_S[0] <= time < _CALENDAR_S[1]:
        return None
    return datetime.fromtimestamp(round(time, 3), UTC).isoformat(timespec="milliseconds")[:-6] + "Z"
