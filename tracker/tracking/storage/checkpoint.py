"""A track as bytes: a magic word, a format version, a CRC-32 of the rest, then MessagePack.
That of a track which is thinned as far as it can be is compressed.

The body is the live structures by field name, so a new field with a default needs nothing here. Any other
change to them needs a new `VERSION`, and a migration such as `format_2`.
"""

import struct
import zlib

import msgspec
from msgspec.structs import replace

from tracker.config import Config
from tracker.envelope import Envelope
from tracker.errors import InputError
from tracker.filters.level import Level
from tracker.filters.model import Array
from tracker.learning.learner import Calibration, Learner
from tracker.models.geodesy import Place
from tracker.models.kinds import ELEVATION, KINDS
from tracker.models.step import TrackingModel
from tracker.models.towing import Towing
from tracker.site.view import SiteView
from tracker.tracking.fallback import Fallback
from tracker.tracking.scans.scan import ENGINES, PastScan, Scan
from tracker.tracking.step import calibrating
from tracker.tracking.storage import fields, format_1, format_2
from tracker.tracking.window.window import Window

VERSION = 3
_ENVELOPE = Envelope(b"ATRK", VERSION, "a track checkpoint", "the track checkpoint")
_ZLIB = b"x"  # How a zlib stream starts, and no MessagePack map does.
_DAMAGE = msgspec.DecodeError, ValueError, TypeError, LookupError, AttributeError, struct.error, zlib.error


class Saved(msgspec.Struct):
    """All of a track but its config. A checksum shows only that it is as written, so sizes are checked."""

    name: str
    motion: str  # It gives a particle's rows their meaning. Other settings may change under a running track.
    scans: list[Scan]
    levels: list[Level]
    dropped_ancestors: list[Array]
    reference: Place | None
    dropped: int
    dropped_log_likelihood: float
    cap: int | None
    fallback: Fallback
    finished: bool
    first_proposals: int = 0
    earlier: list[PastScan] = []
    opening: Calibration | None = None
    sensors: dict[int, str] = {}
    towing: Towing = msgspec.field(default_factory=Towing)
    site: SiteView = msgspec.field(default_factory=SiteView)

    def check(self) -> None:
        counts = [(len(scan.measurements or ()), len(scan.readings)) for scan in self.scans]
        if len(self.levels) > len(self.scans) or not all(0 < ours == theirs for ours, theirs in counts):
            raise ValueError("its levels, times and bearings do not match")
        if not {scan.engine for scan in self.scans} | {past.engine for past in self.earlier} <= {*ENGINES}:
            raise ValueError("it names an unknown engine")
        for scan in self.scans:
            for learner in (scan.learner, scan.elevations):
                if learner is not None and learner.count:
                    learner.check()
            kinds_used = {
                each.kind for each in (*scan.measurements, *scan.step.detections, *scan.step.measured)
            }
            if not kinds_used <= set(range(len(KINDS))):
                raise ValueError("it holds an unknown kind of measurement")
        for serial, (scan, level) in enumerate(zip(self.scans, self.levels, strict=False), self.dropped):
            level.check(TrackingModel().layout(scan.step), serial)


def dump(
    name: str,
    config: Config,
    window: Window,
    fallback: Fallback,
    finished: bool,
    towing: Towing,
    site: SiteView,
    particles: int | None,
) -> bytes:
    history, cap, names = window.history, window.bank.max_particles, window.sensors.names
    levels, ancestors, shed = window.packed(particles, sheds=particles is not None)
    for level in levels:
        level.observation = None
    saved = Saved(
        name, config.motion.kind, [*map(_without_leftovers, window.scans, shed)], levels, ancestors,
        window.reference, history.dropped, history.dropped_log_likelihood,
        cap if cap < config.filter.max_particles else None,
        fallback, finished, window.state.first_proposals, window.earlier,
        window.state.opening if window.earlier else None, {key: names[key] for key in window.sensor_keys()},
        towing,
        site,
    )  # fmt: skip
    body = zlib.compress(fields.encode(saved), 1) if any(shed) else fields.encode(saved)
    return _ENVELOPE.wrap(body)


def _without_leftovers(scan: Scan, is_shed: bool) -> Scan:
    """A copy without its level, and without whatever an earlier use of its memory left in it."""
    step, first = scan.step, scan.level.first
    return scan.copy(
        level=None,
        is_shed=is_shed,
        learner=scan.learner.twin() if scan.learned else None,
        elevations=scan.elevations.twin() if scan.learned and scan.elevations.count else None,
        calibration=scan.calibration if scan.is_calibrated else None,
        step=step.copy(range_prior=step.range_prior if first else None, prior=step.prior if first else None),
    )


def load(data: bytes, config: Config) -> Saved:
    """Raises `InputError` unless the bytes are a whole checkpoint. `config` fills what format 1 left out."""
    version, body = _ENVELOPE.open(data)
    try:
        body = zlib.decompress(body) if body.startswith(_ZLIB) else body
        if version == 1:
            old = msgspec.msgpack.decode(body)
            body = fields.encode(format_1.upgrade(old, resumed(config, old["motion"])))
        if version <= 2:
            body = fields.encode(format_2.upgrade(msgspec.msgpack.decode(body)))
        saved = fields.decode(body, Saved)
        saved.check()
    except _DAMAGE as error:
        raise InputError(f"the track checkpoint is damaged: {error}") from None
    return saved


def resumed(config: Config, motion: str) -> Config:
    """A manoeuvring track stays one unless the config states a motion. That was the default in format 1."""
    if (motion, config.motion.kind) == ("manoeuvring", "learned"):
        return replace(config, motion=replace(config.motion, model="manoeuvring"))
    return config


def fill(window: Window, saved: Saved, config: Config) -> None:
    history, state, most = window.history, window.state, config.filter.max_particles
    window.reference, state.first_proposals = saved.reference, saved.first_proposals
    history.dropped, history.dropped_log_likelihood = saved.dropped, saved.dropped_log_likelihood
    window.bank.max_particles = min(saved.cap or most, most)
    window.scans, state.count, window.sensors.names = saved.scans, len(saved.scans), saved.sensors
    levels = saved.levels if saved.motion == config.motion.kind else []
    for index, scan in enumerate(saved.scans):
        scan.level = levels[index].unpacked() if index < len(levels) else Level.blank(4, None)
        scan.level.observation, window.bank.budget = scan.step, scan.budget
        scan.learner, scan.elevations = scan.learner or Learner(), scan.elevations or Learner()
        scan.calibration = scan.calibration or Calibration()
        window.reserve_cloud(scan)
    window.arrange(saved.scans)
    held = (
        len(each)
        for scan in saved.scans
        for each in (scan.health.scores, scan.health.latest, scan.step.errors.states)
    )
    window.sensors.count = len(saved.sensors) + max(held, default=0)
    window.sensors.kinds = {each.kind for scan in saved.scans for each in scan.step.errors.states}
    window.sensors.kinds |= {each.detection.kind for scan in saved.scans for each in scan.health.latest}
    if any(scan.elevations.count for scan in saved.scans):  # What they taught outlasts the last of them.
        window.sensors.kinds.add(ELEVATION)
    _read_again(window)
    history.count, history.dropped_ancestors = len(levels), saved.dropped_ancestors if levels else []
    has_learned = all(scan.learned for scan in saved.scans)
    if window.model.learns and has_learned:
        window.earlier, state.opening = saved.earlier, saved.opening or state.opening
    elif window.model.learns:  # It was saved under settings that left nothing to learn.
        window.scans[0].learned = 0
        calibrating.learn(state, 0)
        for scan in window.scans:
            scan.is_calibrated = False  # They stay as they were drawn.
    state.is_whole = state.is_whole and len(window.earlier) == history.dropped


def _read_again(window: Window) -> None:
    """The readings hold what the config says of each sensor, and that may have changed."""
    for index, scan in enumerate(window.scans):
        measurements, misses = scan.measurements, [reading.missed for reading in scan.readings]
        scan.measurements, scan.readings.count = [], 0
        scan.reserve(len(measurements))
        window.state.description.sightings.reserve(len(measurements))
        for measurement, missed in zip(measurements, misses, strict=True):
            window.read(index, measurement)
            scan.readings[-1].missed = missed
    for scan in window.scans:
        window.reserve(scan)
