"""`track_bearings` and `smooth`."""

import io
import math
import os
from collections.abc import Callable, Iterable, Iterator, Sized

from tracker.api import progress as bars
from tracker.api.advice import Advice
from tracker.api.inputs import Data, bearing_source, open_bearings, optional_number, taken_in, whole_number
from tracker.api.journals import config_for
from tracker.config import Config
from tracker.config.sources import ConfigLike, Settings
from tracker.errors import BearingError
from tracker.events.reporter import Emit, replay_reporter
from tracker.formats.read.recording import Recording
from tracker.formats.read.skipped import Skipped
from tracker.formats.read.table import Table
from tracker.locating.occasions import suggest_locate
from tracker.messages import Bearing, Estimate
from tracker.tracking import replay
from tracker.tracking.offline import Refusal
from tracker.tracking.warmup import announce_compiling

MOST_PARTICLES, MOST_THREADS = 2**24, 256  # As the commands allow.

Run = Callable[[Iterable[Bearing], Refusal | None], Iterator[Estimate]]


def track_bearings(
    bearings: Data,
    config: ConfigLike = None,
    *,
    settings: Settings = (),
    particles: int | None = None,
    rate: float | None = None,
    threads: int = 1,
    strict: bool = False,
    progress: bool = False,
    on_refused: Callable[[Bearing, BearingError], None] | None = None,
    on_bearing: Callable[[], None] = lambda: None,
    on_event: Emit | None = None,
) -> Iterator[Estimate]:
    """One final estimate for each track and distinct time, in time order: `tracker replay` as a generator.

    `bearings` is a path, a data frame or an iterable of mappings, which is read whole as a file is: unusable
    rows are skipped and logged, or with `strict` raised. It may also be `Bearing`s in time order, which are
    taken one at a time; one that cannot be used goes to `on_refused`, or is raised.

    `config` is a `Config`, a shipped name, a path, a dictionary of tables or a list of these, and `settings`
    are as `--set`. The work is `particles` proposals for each time, or `rate` for each second of stream time.
    `on_event` is given each event, as `--events` is.
    """
    own, rate = config_for(bearings, config, settings), optional_number("rate", rate)
    particles = None if particles is None else whole_number("particles", particles, 1, MOST_PARTICLES)
    threads = whole_number("threads", threads, 1, MOST_THREADS)

    def run(ordered: Iterable[Bearing], refuse: Refusal | None) -> Iterator[Estimate]:
        with bars.progress(
            "Tracking", len(ordered) if isinstance(ordered, Sized) else None, wanted=progress
        ) as step:

            def count() -> None:
                on_bearing()
                step()

            reporter = replay_reporter(own, on_event)
            ends = (
                {each.track: each.time for each in ordered} if on_event and isinstance(ordered, Sized) else {}
            )
            for final in replay.track_bearings(
                ordered,
                own,
                particles=particles,
                rate=rate,
                threads=threads,
                on_refused=refuse,
                on_bearing=count,
                on_site=lambda _, snapshot: reporter.take_site(snapshot),
                on_given=reporter.heard,
            ):
                reporter.published(final)
                if final.source is None and final.time >= ends.get(final.track, math.inf):
                    found = reporter.snapshot.sensors.values()
                    if all(
                        each.correction.clock_offset_s >= 0 for each in found
                    ):  # Or later ones may follow.
                        reporter.closed(final.track)
                yield final
            reporter.close_all()

    def when_asked() -> Iterator[Estimate]:
        yield from _estimates(bearings, own, run, strict, on_refused)

    # An iterator may be a live feed, so not even its first item is awaited until an estimate is wanted.
    is_feed = isinstance(bearings, Iterator) and not isinstance(bearings, io.IOBase)
    return when_asked() if is_feed else _estimates(bearings, own, run, strict, on_refused)


def smooth(
    bearings: Data,
    config: ConfigLike = None,
    *,
    settings: Settings = (),
    particles: int | None = None,
    threads: int = 1,
    strict: bool = False,
    progress: bool = False,
    on_refused: Callable[[Bearing, BearingError], None] | None = None,
) -> list[Estimate]:
    """The best track in hindsight: as `track_bearings`, but each estimate also uses the later bearings."""
    from tracker.tracking.smoothing.smoother import smooth_bearings

    own = config_for(bearings, config, settings)
    particles = None if particles is None else whole_number("particles", particles, 16, MOST_PARTICLES)
    threads = whole_number("threads", threads, 1, MOST_THREADS)

    def run(given: Iterable[Bearing], refuse: Refusal | None) -> Iterator[Estimate]:
        ordered = given if isinstance(given, Recording) else sorted(given, key=lambda bearing: bearing.time)
        steps = 2 * len({(each.track, each.time) for each in ordered}) if progress else None
        with bars.progress("Smoothing", steps, wanted=progress) as step:
            yield from smooth_bearings(
                ordered, own, particles=particles, threads=threads, on_refused=refuse, on_time=step
            )

    return list(_estimates(bearings, own, run, strict, on_refused))


def open_for_tracking(source: Data, config: Config, strict: bool) -> Recording:
    recording = open_bearings(source, config, strict=strict)
    if not config.association.enabled:
        suggest_locate(recording, config)
    return recording


def _estimates(
    data: Data, config: Config, run: Run, strict: bool, refuse: Refusal | None
) -> Iterator[Estimate]:
    announce_compiling()
    source = bearing_source(data)
    if isinstance(source, Recording):
        return _advised(run(taken_in(source, config), refuse), config)
    if not isinstance(source, str | os.PathLike | Table):
        return run(taken_in(source, config), refuse)
    recording = open_for_tracking(source, config, strict)
    # Now, since the caller may never ask for the last estimate.
    recording.skipped.report()
    recording.skipped = Skipped(recording.name, strict=strict, row_word=recording.skipped.row_word)
    return _advised(_reported(recording, run(recording, refuse or recording.refuse)), config)


def _advised(estimates: Iterable[Estimate], config: Config) -> Iterator[Estimate]:
    """End with a warning for each flag that persisted."""
    advice = Advice(config)
    for estimate in estimates:
        advice.add(estimate)
        yield estimate
    advice.report()


def _reported(recording: Recording, estimates: Iterable[Estimate]) -> Iterator[Estimate]:
    """Tell of the bearings that the tracks refused, however early the caller stops."""
    try:
        yield from estimates
    except GeneratorExit:
        recording.skipped.report()
        raise
    if recording.skipped.counts.total() == len(recording):
        raise recording.skipped.nothing_left("bearings")
    recording.skipped.report()
