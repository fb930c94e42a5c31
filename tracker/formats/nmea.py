"""NMEA 0183 `TLL` sentences, which put a target on a chart plotter."""

import functools
import operator
import re

from anyascii import anyascii

from tracker.formats.write.places import lat_lon
from tracker.messages import Estimate

_NUMBERS = 100
_NAME_LENGTH = 20
_STEPS_IN_A_MINUTE = 100_000


class TargetNumbers:
    """Gives each track one of the 100 target numbers. A further track takes the longest unused."""

    def __init__(self) -> None:
        self._numbers: dict[str, int] = {}

    def __call__(self, track: str) -> int:
        if track in self._numbers:
            number = self._numbers.pop(track)
        elif len(self._numbers) < _NUMBERS:
            number = (len(self._numbers) + 1) % _NUMBERS
        else:
            number = self._numbers.pop(next(iter(self._numbers)))
        self._numbers[track] = number
        return number


def encode_tll(estimate: Estimate, number: int = 1) -> bytes:
    """One sentence with its checksum and line end. Raises `InputError` for a track on a plane."""
    if not 0 <= number < _NUMBERS:
        raise ValueError(f"a target number is 0 to 99, not {number}")
    lat, lon = lat_lon(estimate, "NMEA")
    name = re.sub(r"[^ -}]|[$*,!\\^]", "_", anyascii(estimate.track))[:_NAME_LENGTH].strip() or f"{number:02}"
    minutes, hundredths = divmod(round(estimate.time * 100) % 8_640_000, 6000)
    clock = f"{minutes // 60:02}{minutes % 60:02}{hundredths / 100:05.2f}"
    status = "L" if estimate.status == "ended" else "Q" if "range_unobservable" in estimate.flags else "T"
    body = f"RATLL,{number:02},{_angle(lat, 2, 'NS')},{_angle(lon, 3, 'EW')},{name},{clock},{status},"
    return f"${body}*{functools.reduce(operator.xor, body.encode()):02X}\r\n".encode()


def _angle(degrees: float, digits: int, hemispheres: str) -> str:
    # Rounding first carries 59.999999 minutes into the degrees.
    whole, steps = divmod(round(abs(degrees) * 60 * _STEPS_IN_A_MINUTE), 60 * _STEPS_IN_A_MINUTE)
    return f"{whole:0{digits}}{steps / _STEPS_IN_A_MINUTE:08.5f},{hemispheres[degrees < 0]}"
