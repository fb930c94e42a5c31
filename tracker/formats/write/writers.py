"""The table of output formats. A file's extension chooses among them."""

from collections.abc import Iterable
from contextlib import AbstractContextManager
from pathlib import Path

from tracker.errors import InputError
from tracker.formats.write.files import check_output
from tracker.formats.write.geojson import GEOJSON
from tracker.formats.write.gpx import GPX
from tracker.formats.write.json_lines import JSON_LINES
from tracker.formats.write.kml import KML
from tracker.formats.write.protocol import OutputFormat, PathLike, Writer
from tracker.formats.write.spreadsheet import CSV

FORMATS: dict[str, OutputFormat] = {
    ".jsonl": JSON_LINES,
    ".ndjson": JSON_LINES,
    ".json": JSON_LINES,
    ".csv": CSV,
    ".geojson": GEOJSON,
    ".kml": KML,
    ".gpx": GPX,
}


def output_format(path: PathLike | None) -> OutputFormat:
    """Standard output, and a name without an extension, take JSON Lines. Raises `InputError`."""
    name = "" if path is None else Path(path).name.lower().removesuffix(".gz")
    try:
        return FORMATS[Path(name).suffix or ".jsonl"]
    except KeyError:
        raise InputError(
            f"{path}: the name must end in one of {', '.join(FORMATS)}, and may add .gz"
        ) from None


def open_writer(
    path: PathLike | None, inputs: Iterable[PathLike | None] = (), *, append: bool = False
) -> AbstractContextManager[Writer]:
    """A writer for a file, or for standard output if `path` is None or "-". It spares all of `inputs`."""
    kind = output_format(path)
    check_output(path, inputs)
    return kind.open(path, append=append)
