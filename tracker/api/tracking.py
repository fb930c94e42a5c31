"""`track_bearings`, `smooth` and `locate`."""

import io
import os
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence

from tracker import locating
from tracker.api.inputs import Data, bearing_source, open_bearings, optional_number, whole_number
from tracker.cli.advice import Advice
from tracker.cli.options import journalled_config
from tracker.config import Config
from tracker.config.sources import ConfigLike, Settings, as_config
from tracker.errors import BearingError, InputError
from tracker.formats.read.recording import Recording
from tracker.formats.read.skipped import Skipped
from tracker.formats.read.table import Table
from tracker.locating.occasions import suggest_locate
from tracker.messages import Bearing, Estimate
from tracker.tracking import replay
from tracker.tracking.offline import Refusal

MOST_PARTICLES, MOST_THREADS = 2**24, 256  # As the commands allow.

Run = Callable[[Iterable[Bearing], Refusal | None], Iterable[Estimate]]


def track_bearings(
    bearings: Data,
    config: ConfigLike = None,
    *,
    settings: Settings = (),
    particles: int | None = None,
    rate: float | None = None,
    threads: int = 1,
    strict: bool = False,
    on_refused: Callable[[Bearing, BearingError], None] | None = None,
    on_bearing: Callable[[], None] = lambda: None,
) -> Iterator[Estimate]:
    """One final estimate for each track and distinct time, in time order: `tracker replay` as a generator.

    `bearings` is a path, a data frame or an iterable of mappings, which is read whole as a file is: unusable
    rows are skipped and logged, or with `strict` raised. It may also be `Bearing`s in time order, which are
    taken one at a time; one that cannot be used goes to `on_refused`, or is raised.

    `config` is a `Config`, a shipped name, a path, a dictionary of tables or a list of these, and `settings`
    are as `--set`. The work is `particles` proposals for each time, or `rate` for each second of stream time.
    """
    own, rate = as_config(config or journalled_config(bearings), settings), optional_number("rate", rate)
    particles = None if particles is None else whole_number("particles", particles, 1, MOST_PARTICLES)
    threads = whole_number("threads", threads, 1, MOST_THREADS)

    def run(ordered: Iterable[Bearing], refuse: Refusal | None) -> Iterator[Estimate]:
        return replay.track_bearings(
            ordered,
            own,
            particles=particles,
            rate=rate,
            threads=threads,
            on_refused=refuse,
            on_bearing=on_bearing,
        )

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
    on_refused: Callable[[Bearing, BearingError], None] | None = None,
) -> list[Estimate]:
    """The best track in hindsight: as `track_bearings`, but each estimate also uses the later bearings."""
    from tracker.tracking.smoother import smooth_bearings

    own = as_config(config or journalled_config(bearings), settings)
    particles = None if particles is None else whole_number("particles", particles, 16, MOST_PARTICLES)
    threads = whole_number("threads", threads, 1, MOST_THREADS)

    def run(given: Iterable[Bearing], refuse: Refusal | None) -> Iterator[Estimate]:
        ordered = given if isinstance(given, Recording) else sorted(given, key=lambda bearing: bearing.time)
        return smooth_bearings(ordered, own, particles=particles, threads=threads, on_refused=refuse)

    return list(_estimates(bearings, own, run, strict, on_refused))


def locate(
    bearings: Data,
    config: ConfigLike = None,
    *,
    settings: Settings = (),
    by: str | Sequence[str] = (),
    gap_s: float | None = None,
    particles: int | None = None,
    strict: bool = False,
) -> list[Estimate]:
    """One fix for each group of bearings, with the target taken as still. Times are optional.

    `by` names the columns that tell groups apart. Without it, a group is a run of one track's bearings with
    no gap over `gap_s` seconds (six hours). The other arguments are those of `track_bearings`.
    """
    from tracker.cli.locate import summarise
    from tracker.locating import fixes

    own, gap_s = as_config(config or journalled_config(bearings), settings), optional_number("gap_s", gap_s)
    names = [by] if isinstance(by, str) or not isinstance(by, Iterable) else list(by)
    if not all(isinstance(name, str) for name in names):
        raise TypeError(f"by must be a column's name or a list of names, not {by!r:.60}")
    count = (
        fixes.PARTICLES if particles is None else whole_number("particles", particles, *fixes.PARTICLE_LIMITS)
    )
    source = bearing_source(bearings)
    if not isinstance(source, str | os.PathLike | Table):
        return locating.locate(source, own, by=names, gap_s=gap_s, particles=count)
    if gap_s is not None and not gap_s > 0:
        raise InputError(f"gap_s is {gap_s}, but must be above 0")
    recording = open_bearings(source, own, strict=strict, need_times=False, keep=names)
    groups = fixes.groups_in(recording, own, names, gap_s)
    recording.skipped.report()
    found = list(fixes.locate_groups(groups, own, count))
    summarise(groups, Counter(flag for fix in found for flag in fix.flags), own, has_truth=False)
    return found


def _estimates(
    data: Data, config: Config, run: Run, strict: bool, refuse: Refusal | None
) -> Iterator[Estimate]:
    source = bearing_source(data)
    if isinstance(source, Recording):
        return _advised(run(source, refuse), config)
    if not isinstance(source, str | os.PathLike | Table):
        return iter(run(source, refuse))
    recording = open_bearings(source, config, strict=strict)
    # Now, since the caller may never ask for the last estimate.
    recording.skipped.report()
    recording.skipped = Skipped(recording.name, strict=strict, row_word=recording.skipped.row_word)
    suggest_locate(recording, config)
    return _advised(_reported(recording, run(recording, refuse or recording.refuse)), config)


def _advised(estimates: Iterable[Estimate], config: Config) -> Iterator[Estimate]:
    """End as a replay does, with a warning for each flag that persisted."""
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
