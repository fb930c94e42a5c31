"""Angles, and the round Earth that suffices for a file's checks."""

from typing import Any

EARTH_RADIUS_M = 6.371e6


def signed_deg(degrees: Any) -> Any:
    """The same angle, or array of angles, from -180 up to 180."""
    return (degrees + 180) % 360 - 180
