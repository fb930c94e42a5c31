"""Numbers and names as people and spreadsheets write them."""

import logging
import math
import re
import unicodedata
from collections import Counter
from typing import Any

from tracker.errors import BearingError, InputError, set_option
from tracker.formats.read.input_file import legacy_text

log = logging.getLogger(__name__)

_MISSING = frozenset(("", "na", "n/a", "#n/a", "nan", "null", "none", "nil", "-", "--", "?", ".", "\\n"))
_SIGNS = str.maketrans("\u2212\u2013\u2012\u2019\u2032\u201d\u2033\u00ba\u02da", "---''\"\"°°")
_UNSIGNED = re.compile(r"([\d.,' ]*\d[.,]?)([eE][+-]?\d+)?")
_GROUPED = re.compile(r"[1-9]\d{0,2}(?:([.,' ])\d{3})(?:\1\d{3})*|[1-9]\d?(?:,\d\d)+,\d{3}")
_EITHER = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_PART = r"(\d+(?:[.,]\d+)?)"
_SEXAGESIMAL = (
    re.compile(rf"{_PART}(?:[°: ] *{_PART}(?:[': ] *{_PART} *(?:\"|'')?| *')?| *°| *deg)?"),
    re.compile(rf"(\d+)-(\d\d?)-{_PART}"),  # With two parts it could be a range.
    re.compile(rf"{_PART} *d(?: *{_PART} *m(?: *{_PART} *s)?)?", re.IGNORECASE),
)
QUADRANT = re.compile(r"([NS])\.? *(\d.{0,40}?) *([EW])\.?", re.IGNORECASE)
_POINT_GROUPS = re.compile(r"[1-9]\d{0,2}\.\d{3}(?:(\.\d{3})+(?:,\d+)?|,\d+)")
_CUT_GROUP = re.compile(r"-?[1-9]\d{0,2}\.\d{1,3}")
_COORDINATES = ("sensor_x", "sensor_y", "x", "y")
_HEMISPHERES = {"lat": ("N", "S"), "lon": ("E", "W")}


def is_missing(value: Any) -> bool:
    return value is None or (isinstance(value, str) and value.strip().lower() in _MISSING)


def is_no_name(value: Any) -> bool:
    """Whether a name's cell is missing. Nan and Nil may be names."""
    return is_missing(value) and str(value).strip() not in ("Nan", "Nil", "Na")


def number_in(cell: Any, low: float = -math.inf, high: float = math.inf) -> float:
    """Of a cell that a program wrote. NaN if it holds no number from `low` to `high`."""
    try:
        return number if low <= (number := float(cell)) <= high else math.nan
    except (TypeError, ValueError, OverflowError):
        return math.nan


def plain_text(value: str) -> str:
    """Without surrounding space, and with ASCII for full-width digits and typographic signs."""
    if value.isascii():
        return value.strip()
    return unicodedata.normalize("NFKC", legacy_text(value).translate(_SIGNS)).strip()


def name_from(field: str, value: Any) -> Any:
    """One spelling for a name, however its accents were stored. What is not text is left to the caller."""
    if type(value) is float and math.isfinite(value):
        value = str(value)
    if not isinstance(value, str):
        return None if type(value) is float else value
    if value.isascii():
        # pandas writes the ID 7 as 7.0 once its column has a gap.
        name = value.strip()
        if name in ('"', "''"):
            raise BearingError("bad_value", f"{field} is a ditto mark; write the name in every row")
        return name[:-2] if name.endswith(".0") and name[:-2].isdigit() else name
    name = unicodedata.normalize("NFC", legacy_text(value)).replace("\xa0", " ").strip()
    if re.search("[\ud800-\udfff]", name):
        raise BearingError("bad_value", f"{field} is {value!r:.60}, which is not valid text")
    return name


class Numbers:
    """Reads a file's numbers. Show it every one with `notice` first: they tell what 1,234 means."""

    def __init__(self, decimal: str | None, delimiter: str | None, *, compass: bool = True) -> None:
        """`compass` says that angles are degrees clockwise from north, as a quadrant bearing's are."""
        self._stated, self._compass = decimal, compass
        self._millions = self._cut_groups = 0  # Counts of coordinates such as 5.361.632, and 561.28.
        self._point_is_decimal = decimal == "." or (decimal is None and delimiter in (",", None))
        self._votes: Counter[str] = Counter()
        self.is_settled = self._has_guessed = False

    def notice(self, field: str, value: Any, *, small: bool) -> None:
        """`small` marks a field, such as an angle, that never reaches 1,000 and so has no thousands mark."""
        if not self.is_settled and isinstance(value, str):
            text = plain_text(value).strip("()+-")
            if _UNSIGNED.fullmatch(text) and (mark := _evident_decimal(text, small)):
                self._votes[mark] += 1
                if not small and self._stated != "." and (groups := _POINT_GROUPS.fullmatch(text)):
                    self._point_is_decimal = False
                    self._millions += bool(groups[1]) and field in _COORDINATES
                self._cut_groups += field in _COORDINATES and bool(_CUT_GROUP.fullmatch(text))
                # Under commas, a hundred decimal points settle the matter.
                self.is_settled = self._point_is_decimal and self._votes["."] > 100

    def read(self, field: str, value: Any, *, small: bool) -> float | None:
        """None if the cell is empty. Raises `BearingError`, or `InputError` if the file is ambiguous."""
        if self._millions and field in _COORDINATES and _CUT_GROUP.fullmatch(str(value)):
            # A spreadsheet or pandas makes 561.28 of 561.280, and leaves 5.361.632 as text.
            value = f"{float(value):.3f}"
        if isinstance(value, str):
            if (small or self._point_is_decimal or not _EITHER.search(value)) and "_" not in value:
                try:
                    number = float(value)
                except ValueError:
                    pass
                else:
                    return number if number == number else None
            if is_missing(value):
                return None
            if (spelled := self._spelled(field, plain_text(value), small)) is not None:
                return spelled
        elif value is None or type(value) is float:
            return value if value == value else None
        elif type(value) is int and abs(value) < 1e300:
            return float(value)
        raise BearingError("bad_value", f"{field} is {value!r:.60}, not a number")

    def _spelled(self, field: str, text: str, small: bool) -> float | None:
        if len(text) > 64:
            return None
        if field in ("bearing_deg", "heading_deg") and (quadrant := QUADRANT.fullmatch(text)):
            if not self._compass:
                cause = "a quadrant bearing, but the file's angles are not degrees clockwise from north"
                raise BearingError("bad_value", f"{field} is {text!r}, {cause}")
            return _azimuth(*quadrant.groups())
        sign, text = _signed(text, _HEMISPHERES.get(field))
        if small and (degrees := _degrees(text)) is not None:
            return sign * degrees
        if not (match := _UNSIGNED.fullmatch(text)):
            return None
        digits, exponent = match.groups("")
        if _EITHER.fullmatch(text) and not small:
            mark = self._decimal(field, text)
        else:
            mark = _evident_decimal(text, small) or "."
        whole, _, fraction = digits.partition(mark)
        if _GROUPED.fullmatch(whole):
            whole = re.sub(r"\D", "", whole)
        try:
            return sign * float(f"{whole}.{fraction}{exponent}")
        except ValueError:
            return None

    def _decimal(self, field: str, text: str) -> str:
        if self._stated:
            return self._stated
        points, commas = self._votes["."], self._votes[","]
        points -= self._cut_groups * (self._cut_groups <= self._millions)
        if "." in text and (self._point_is_decimal or not commas):
            if not (self._point_is_decimal or points or self._has_guessed):
                self._has_guessed, option = True, set_option("input.decimal", ",")
                log.warning("Warning: %s is %r; if that point groups thousands, give %s", field, text, option)
            return "."
        # A few slips of the finger do not outvote a whole file.
        if points > 10 * commas or commas > 10 * points:
            return "." if points > commas else ","
        options = (set_option("input.decimal", mark) for mark in ".,")
        raise InputError(
            f"{field} is {text!r}, where the mark may be decimal or may group thousands; "
            f"say which is the decimal mark with {' or '.join(options)}"
        )


def _degrees(text: str) -> float | None:
    """Of degrees, with or without minutes and seconds."""
    if not (angle := next(filter(None, (spelling.fullmatch(text) for spelling in _SEXAGESIMAL)), None)):
        return None
    degrees, minutes, seconds = (float((part or "0").replace(",", ".")) for part in angle.groups())
    return degrees + minutes / 60 + seconds / 3600 if max(minutes, seconds) < 60 else None


def _azimuth(pole: str, angle: str, side: str) -> float | None:
    """Of a quadrant bearing: up to 90 degrees from north or south, towards east or west."""
    if (degrees := _degrees(angle.replace("-", " "))) is None or degrees > 90:
        return None
    from_north = degrees if pole in "Nn" else 180 - degrees
    return from_north if side in "Ee" else -from_north % 360


def _signed(text: str, hemispheres: tuple[str, str] | None) -> tuple[int, str]:
    if hemispheres:
        for sign, letter in zip((1, -1), hemispheres, strict=True):
            if text.upper().startswith(letter):
                return sign, text[1:].strip()
            if text.upper().endswith(letter):
                return sign, text[:-1].strip()
    if text.startswith("(") and text.endswith(")"):
        return -1, text[1:-1].strip()
    if text.endswith("-"):
        return -1, text[:-1].strip()
    return (-1, text[1:].strip()) if text.startswith("-") else (1, text.removeprefix("+"))


def _evident_decimal(text: str, small: bool) -> str | None:
    """The decimal mark that this number shows by itself, if it does."""
    point, comma = text.rfind("."), text.rfind(",")
    if point == comma or (not small and _EITHER.fullmatch(text)):
        return None
    last, other = (".", ",") if point > comma else (",", ".")
    return other if text.count(last) > 1 else last
