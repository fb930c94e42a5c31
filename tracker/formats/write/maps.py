"""Formats that hold whole tracks in one document, which cannot grow at its end as lines can."""

import logging
import math
import os
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import IO, Any, Literal

import msgspec
import numpy as np

from tracker.errors import InputError
from tracker.formats.write.appending import AppendedFile, repair
from tracker.formats.write.files import has_content, open_output, packed, remove_drafts, replacing
from tracker.formats.write.json_lines import mend_json_lines
from tracker.formats.write.places import lat_lon, utc_text
from tracker.formats.write.protocol import PathLike, Writer
from tracker.messages import Ellipse, Estimate, Mode, encode

log = logging.getLogger(__name__)

MAX_ELLIPSES = 2000  # For each track. More would hide each other, and make a map slow to open.

# A daemon rests this many times as long as the last drawing took, so drawing takes about 5% of a core.
_REST_FACTOR = 20
_LEAST_REST_S = 1.0  # No viewer reloads a file faster.


class Height(msgspec.Struct, frozen=True, gc=False):
    """A fix's height with its 95% band, and its climb."""

    z: float
    z_low: float
    z_high: float
    vz: float


class Fix(msgspec.Struct, frozen=True, omit_defaults=True, gc=False):
    """What a map shows of one final estimate. A daemon stores these, one in each line of NAME.fixes."""

    v: Literal[1]
    track: str
    time: float
    lat: float
    lon: float
    ellipse: Ellipse
    speed: float
    course_deg: float
    flags: str
    group: dict[str, str] | None = None  # Only `tracker locate` gives these two.
    mode: Mode | None = None
    height: Height | None = None
    sensor_has_z: bool = False  # If none of a track's has, its heights count from the sensors' own.

    @property
    def point(self) -> tuple[float, ...]:
        """Longitude, latitude, and any height."""
        return (self.lon, self.lat, self.height.z) if self.height else (self.lon, self.lat)

    @property
    def label(self) -> str:
        """The track's name, followed by whatever else tells this fix's group apart."""
        named = self.track.split("|")
        return " ".join([self.track, *(text for text in (self.group or {}).values() if text not in named)])

    def properties(self) -> dict[str, Any]:
        """The columns of a GIS's attribute table."""
        when = {"track": self.track, "time": self.time, "utc": utc_text(self.time)}
        where = {"lat": self.lat, "lon": self.lon, "speed": self.speed, "course_deg": self.course_deg}
        peak = {"mode_lat": self.mode.lat, "mode_lon": self.mode.lon} if self.mode else {}
        where |= msgspec.structs.asdict(self.height) if self.height else {}
        return when | where | msgspec.structs.asdict(self.ellipse) | {"flags": self.flags} | peak


Tracks = dict[str, list[Fix]]
"""Each track's fixes, in time order."""


def is_located(fixes: list[Fix]) -> bool:
    """Fixes of separate occasions are each drawn as a point, since no path is known between them."""
    return fixes[0].group is not None


def path_points(fixes: list[Fix]) -> list[tuple[float, ...]]:
    """A line has heights at all its points or at none, so a fix without one takes its neighbours'."""
    if not (known := [(fix.time, fix.height.z) for fix in fixes if fix.height]):
        return [fix.point for fix in fixes]
    times, zs = zip(*known, strict=True)
    heights = np.interp([fix.time for fix in fixes], times, zs).tolist()
    return [(fix.lon, fix.lat, z) for fix, z in zip(fixes, heights, strict=True)]


def thinned(fixes: list[Fix]) -> list[Fix]:
    """The fixes whose ellipses are drawn. Counting back from the newest keeps that one."""
    return fixes[:: -math.ceil(len(fixes) / MAX_ELLIPSES)][::-1]


@dataclass(frozen=True)
class MapFormat:
    """An output format, given by how it draws all the tracks."""

    name: str
    draw: Callable[[Tracks, IO[bytes]], None]

    @contextmanager
    def open(self, path: PathLike | None, *, append: bool) -> Iterator[Writer]:
        assert path is not None, "standard output has no extension, so it is never a map"
        store = Path(f"{os.fspath(path)}.fixes")
        if append and (os.path.isfile(path) or not os.path.exists(path)):
            with closing(_LiveMap(self, path, store)) as live:
                yield live
            return
        with open_output(path) as file:
            gathered = _Map(self)
            try:
                yield gathered
            except BaseException:
                if gathered.fixes:
                    self.draw(gathered.tracks(), file)
                raise
            self.draw(gathered.tracks(), file)
        store.unlink(missing_ok=True)  # A daemon would draw its old fixes over this map.


class _Map:
    """Gathers finals. A later one replaces an earlier one for its track and time."""

    def __init__(self, kind: MapFormat) -> None:
        self._kind = kind
        self.fixes: dict[tuple[str, float], Fix] = {}

    def write(self, estimate: Estimate) -> None:
        if estimate.final:
            self.fixes[estimate.track, estimate.time] = self._fix(estimate)

    def flush(self) -> None:
        """The document is drawn at the end."""

    def tracks(self) -> Tracks:
        tracks: Tracks = {}
        for fix in sorted(self.fixes.copy().values(), key=lambda fix: fix.time):
            tracks.setdefault(fix.track, []).append(fix)
        return tracks

    def _fix(self, estimate: Estimate) -> Fix:
        place, flags = lat_lon(estimate, self._kind.name), " ".join(estimate.flags)
        motion = estimate.speed, estimate.course_deg
        state, height = estimate.state, None
        if state.z is not None:
            height = Height(state.z, *(estimate.bands.z or (state.z, state.z)), state.vz or 0.0)
        return Fix(
            1, estimate.track, estimate.time, *place, estimate.ellipse, *motion, flags, group=estimate.group,
            mode=estimate.mode, height=height, sensor_has_z=any(each.z for each in estimate.bearings),
        )  # fmt: skip


class _LiveMap(_Map):
    """A daemon's map. Each flush stores the new fixes, and the document is drawn again from time to time."""

    def __init__(self, kind: MapFormat, path: PathLike, store: Path) -> None:
        super().__init__(kind)
        self._path = path
        self._warned = False
        self.fault: str | None = None  # Why the last drawing failed.
        if not has_content(path):
            store.unlink(missing_ok=True)
        elif not store.exists():
            raise InputError(
                f"{path} exists, and {kind.name} cannot be added to without {store.name}, which "
                "`tracker run` keeps beside its own maps; choose another name"
            )
        else:
            self._load(store)
            remove_drafts(path)
        self._store = AppendedFile(store)
        self._stale, self._closing = threading.Event(), threading.Event()
        self._draw()
        self._drawer = threading.Thread(target=self._keep_drawn, name="tracker-map", daemon=True)
        self._drawer.start()

    def write(self, estimate: Estimate) -> None:
        try:
            super().write(estimate)
        except InputError as error:
            if not self._warned:
                log.warning("%s leaves out tracks: %s", self._path, error)
            self._warned = True
        else:
            if estimate.final:
                self._store.write(encode(self.fixes[estimate.track, estimate.time]) + b"\n")
                self._stale.set()

    def flush(self) -> None:
        self._store.flush()

    def close(self) -> None:
        self._closing.set()
        self._drawer.join()
        self._store.close()
        self._draw()

    def _load(self, store: Path) -> None:
        repair(store, mend_json_lines)
        with store.open("rb") as file:
            for number, line in enumerate(file, 1):
                try:
                    fix = msgspec.json.decode(line, type=Fix)
                except ValueError as error:
                    raise InputError(f"{store}, line {number}: {error}; mend or delete that line") from None
                self.fixes[fix.track, fix.time] = fix

    def _draw(self) -> None:
        with replacing(self._path) as file, packed(self._path, file) as stream:
            self._kind.draw(self.tracks(), stream)

    def _keep_drawn(self) -> None:
        rest_s = _LEAST_REST_S
        while not self._closing.wait(rest_s):
            if not self._stale.is_set():
                continue
            self._stale.clear()
            began = time.thread_time()
            try:
                self._draw()
                self.fault = None
            except (InputError, OSError) as error:
                cause = error.strerror if isinstance(error, OSError) else error
                self.fault = f"the map is out of date, but its fixes are stored: {cause}"
                self._stale.set()
            rest_s = max(_LEAST_REST_S, _REST_FACTOR * (time.thread_time() - began))
