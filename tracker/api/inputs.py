"""Bearings, estimates and truth from whatever a caller holds, or a `TypeError` that says what would do."""

import inspect
import io
import itertools
import numbers
import os
from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from typing import Any

from tracker.api import journals
from tracker.config import Config
from tracker.config.intake import changes_intake, disabled, in_corrected_order
from tracker.config.tables import plain
from tracker.errors import InputError
from tracker.formats.read.estimates import finals_of, iter_finals
from tracker.formats.read.memory import as_record, column_table, record_table
from tracker.formats.read.readers import Source
from tracker.formats.read.recording import Recording, read_recording
from tracker.formats.read.skipped import Skipped
from tracker.formats.read.table import Table
from tracker.formats.read.truth import TruthPoint, TruthTrack, read_truth, truth_tracks
from tracker.messages import Bearing, Estimate, shown

Data = Any
"""A path, a data frame, a mapping of columns, or an iterable of rows or messages. No type says "a frame"."""

_NOTHING = object()


def bearing_source(data: Data) -> Source | Iterable[Bearing]:
    """`Bearing` objects come back as they are, and an iterator of them stays an iterator."""
    if isinstance(data, Recording):
        return data
    if (source := _file_or_columns(data, "bearings", "Bearing objects")) is not None:
        return source
    first, items = _peek(data)
    if isinstance(first, Estimate):
        raise TypeError("bearings are needed here, and these are estimates")
    if first is not _NOTHING and not isinstance(first, Bearing):
        return _rows(first, items, "bearings", "Bearing objects")
    checked = itertools.starmap(_checked_bearing, enumerate(items))
    return checked if isinstance(items, Iterator) else _after_all(checked, items)


def open_bearings(
    data: Data, config: Config, *, strict: bool = False, need_times: bool = True, keep: Sequence[str] = ()
) -> Recording:
    """Any bearings as a recording, in time order. What was skipped is left for the caller to report."""
    source = bearing_source(data)
    if isinstance(source, Recording):
        return source.under(config)
    if journals.is_folder(source):
        name, numbered = os.fspath(source), enumerate(journals.bearings_of(source), 1)
        skipped = Skipped(name, strict=strict)
    elif isinstance(source, str | os.PathLike | Table):
        return read_recording(source, config, strict=strict, need_times=need_times, keep=keep)
    else:
        name, numbered = "the input", enumerate(source)
        skipped = Skipped(name, strict=strict, row_word="row")
    # These are messages already, in the tracker's own conventions, so `[input]` does not apply to them.
    if unknown := [field for field in keep if field not in Bearing.__struct_fields__]:
        raise InputError(f"a Bearing has no field {unknown[0]!r}; give a table that has this column")
    rows = ((at, one, tuple(str(getattr(one, field)) for field in keep)) for at, one in numbered)
    if not (recording := Recording(name, rows, skipped, config)):
        raise skipped.nothing_left("bearings")
    return recording


def taken_in(bearings: Iterable[Bearing], config: Config) -> Iterable[Bearing]:
    """`Bearing`s on the common clock and in its order, without those of disabled sensors."""
    if isinstance(bearings, Recording):
        return bearings.under(config)
    if not changes_intake(config):
        return bearings

    def enabled() -> Iterator[Bearing]:
        skipped = Skipped("the input", row_word="row")
        try:
            for number, bearing in enumerate(bearings):
                if config.sensor(bearing.sensor).enabled:
                    yield bearing
                else:
                    skipped.add(number, disabled(bearing.sensor))
        finally:
            skipped.report()

    ordered = in_corrected_order(enabled(), config)
    return ordered if isinstance(bearings, Iterator) else list(ordered)


def several_recordings(data: Data) -> list[Data]:
    """A list of paths, frames or lists is several recordings, and anything else is one."""
    if not isinstance(data, list | tuple) or not data:
        return [data]
    first = data[0]
    if isinstance(first, Mapping):  # A row, or else columns.
        are_columns = all(isinstance(own, Collection) and not isinstance(own, str) for own in first.values())
        return list(data) if are_columns else [data]
    is_whole = isinstance(first, str | os.PathLike | Recording | list | Iterator) or hasattr(first, "columns")
    return list(data) if is_whole else [data]


def estimates_in(data: Data) -> Iterable[Estimate]:
    """In the order given. `Estimate` objects are all kept, and of a table only the finals."""
    if isinstance(data, Estimate):
        return [data]
    if inspect.isgenerator(data) and inspect.getgeneratorstate(data) == inspect.GEN_CLOSED:
        raise InputError("these estimates were used up by an earlier pass; keep them with list(...)")
    if (source := _file_or_columns(data, "estimates", "Estimate objects")) is not None:
        return iter_finals(source)
    first, items = _peek(data)
    if isinstance(first, Bearing):
        raise TypeError("estimates are needed here, and these are bearings; track them first")
    if first is _NOTHING or isinstance(first, Estimate):
        return (_checked(Estimate, *numbered) for numbered in enumerate(items))
    if isinstance(first, Mapping) and "state" in first:  # As JSON Lines holds them.
        records = ((at, plain(_checked(Mapping, at, item))) for at, item in enumerate(items))
        return finals_of(records, Skipped("the rows", row_word="row"))
    return iter_finals(_rows(first, items, "estimates", "Estimate objects"))


def truths_in(data: Data, config: Config, by: Sequence[str] = ()) -> Mapping[str, TruthTrack]:
    """`by` names the columns that tell the groups of `locate` apart."""
    if isinstance(data, Mapping) and data and all(isinstance(own, TruthTrack) for own in data.values()):
        return data
    if isinstance(data, list | tuple) and data and all(isinstance(row, TruthPoint) for row in data):
        return truth_tracks(data)
    source = _file_or_columns(data, "truth", "mappings")
    return read_truth(
        _rows(*_peek(data), "truth", "mappings") if source is None else source, config.input, by
    )


def paths_in(*given: object) -> list[str | os.PathLike[str]]:
    """The files among a job's inputs and configs, which its output must spare."""
    items = (each for own in given for each in (own if isinstance(own, list | tuple) else [own]))
    return [each for each in items if isinstance(each, str | os.PathLike)]


def whole_number(name: str, value: Any, least: int, most: int) -> int:
    """1e5 will do for 100,000."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a whole number, not {shown(value)}")
    if not least <= float(value) <= most or float(value) % 1:
        raise InputError(f"{name} must be from {least} to {most}, and whole, not {value}")
    return int(float(value))


def optional_number(name: str, value: Any) -> float | None:
    if isinstance(value, bool) or not isinstance(value, numbers.Real | None):
        raise TypeError(f"{name} must be a number, not {shown(value)}")
    return None if value is None else float(value)


def _file_or_columns(data: Data, what: str, objects: str) -> Source | None:
    if isinstance(data, str | os.PathLike | Table):
        return data
    if (table := column_table(data)) is not None:
        return table
    if isinstance(data, bytes | io.IOBase) or not isinstance(data, Iterable):
        in_list = "; put it in a list" * isinstance(data, Bearing)
        raise TypeError(f"{_wanted(what, objects)}, not {type(data).__name__}{in_list}")
    return None


def _wanted(what: str, objects: str) -> str:
    items = " or ".join(dict.fromkeys(["mappings", objects]))
    return f"{what} must be a path, a data frame, or an iterable of {items}"


def _peek(items: Iterable[Any]) -> tuple[Any, Iterable[Any]]:
    """The first item, and all of them. What can be read again is not wrapped, so it keeps its length."""
    rest = iter(items)
    first = next(rest, _NOTHING)
    if hasattr(items, "__len__") and rest is not items:
        return first, items
    return first, rest if first is _NOTHING else itertools.chain([first], rest)


def _rows(first: Any, items: Iterable[Any], what: str, objects: str) -> Table:
    if first is not _NOTHING and as_record(first) is None:
        found = "a data frame; join them into one" if hasattr(first, "columns") else shown(first)
        raise TypeError(f"{_wanted(what, objects)}, but its first item is {found}")
    return record_table(items)


def _checked(kind: type, number: int, item: Any) -> Any:
    if not isinstance(item, kind):
        raise TypeError(f"item {number} is {shown(item)}, but those before it are of type {kind.__name__}")
    return item


def _checked_bearing(number: int, item: Any) -> Bearing:
    bearing: Bearing = _checked(Bearing, number, item)
    if not isinstance(bearing.time, numbers.Real) or not isinstance(bearing.bearing_deg, numbers.Real):
        raise TypeError(
            f"a Bearing holds seconds and degrees as numbers, but item {number} has {shown(bearing.time)} "
            f"and {shown(bearing.bearing_deg)}; give calendar times or text in mappings or a data frame"
        )
    return bearing


def _after_all(checks: Iterator[Bearing], bearings: Iterable[Bearing]) -> Iterable[Bearing]:
    for _ in checks:
        pass
    return bearings
