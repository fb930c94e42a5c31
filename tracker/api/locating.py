"""`locate`."""

import logging
import os
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence

from tracker.api import progress as bars
from tracker.api.inputs import Data, bearing_source, open_bearings, optional_number, taken_in, whole_number
from tracker.api.journals import config_for
from tracker.config import Config
from tracker.config.sources import ConfigLike, Settings
from tracker.errors import InputError, set_option
from tracker.formats.read.table import Table
from tracker.locating import fixes
from tracker.locating.groups import Group
from tracker.locating.model import learns
from tracker.messages import Estimate
from tracker.tracking.warmup import announce_compiling

log = logging.getLogger(__name__)

_MEANINGS = {
    "one_bearing": "a single bearing",
    "no_crossing": "the bearings never cross",
    "range_unobservable": "the range is mostly a guess",
    "outlier": "a bearing misses the fix, and counts for little",
    "poor_fit": "the bearings disagree by over 40 degrees; check the groups, the places and the angles",
    "few_families": "mc_var is rough; give more --particles",
}


def locate(
    bearings: Data,
    config: ConfigLike = None,
    *,
    settings: Settings = (),
    by: str | Sequence[str] = (),
    gap_s: float | None = None,
    particles: int | None = None,
    strict: bool = False,
    progress: bool = False,
) -> list[Estimate]:
    """One fix for each group of bearings, with the target taken as still. Times are optional.

    `by` names the columns that tell groups apart. Without it, a group is a run of one track's bearings with
    no gap over `gap_s` seconds (six hours). The other arguments are those of `track_bearings`.
    """
    own, gap_s = config_for(bearings, config, settings), optional_number("gap_s", gap_s)
    names = [by] if isinstance(by, str) or not isinstance(by, Iterable) else list(by)
    if not all(isinstance(name, str) for name in names):
        raise TypeError(f"by must be a column's name or a list of names, not {by!r:.60}")
    count = (
        fixes.PARTICLES if particles is None else whole_number("particles", particles, *fixes.PARTICLE_LIMITS)
    )
    if gap_s is not None and not gap_s > 0:
        raise InputError(f"gap_s is {gap_s}, but must be above 0")
    source = bearing_source(bearings)
    if not isinstance(source, str | os.PathLike | Table):
        return fixes.locate(taken_in(source, own), own, by=names, gap_s=gap_s, particles=count)
    return list(fixes_of(read_groups(source, own, names, gap_s, strict), own, count, progress))


def read_groups(
    source: Data, config: Config, by: list[str], gap_s: float | None, strict: bool
) -> list[Group]:
    recording = open_bearings(source, config, strict=strict, need_times=False, keep=by)
    groups = fixes.groups_in(recording, config, by, gap_s)
    recording.skipped.report()
    return groups


def fixes_of(
    groups: list[Group], config: Config, particles: int | None, progress: bool, *, has_truth: bool = False
) -> Iterator[Estimate]:
    """A fix for each group, and then a summary in the log."""
    announce_compiling()
    flags: Counter[str] = Counter()
    with bars.progress("Locating", len(groups), wanted=progress) as step:
        for fix in bars.counted(fixes.locate_groups(groups, config, particles or fixes.PARTICLES), step):
            flags.update(fix.flags)
            yield fix
    _summarise(groups, flags, config, has_truth=has_truth)


def _summarise(groups: list[Group], flags: Counter[str], config: Config, *, has_truth: bool) -> None:
    bearings = sum(len(group.measurements) for group in groups)
    log.info("%s from %s.", _count(len(groups), "fix", "fixes"), _count(bearings, "bearing", "bearings"))
    for flag, meaning in _MEANINGS.items():
        if flags[flag]:
            log.warning("  %s flagged %s: %s", f"{flags[flag]:,}", flag, meaning)
    if unnamed := sum("" in group.labels.values() for group in groups):
        log.warning("Warning: %s rows with an empty --by cell.", _count(unnamed, "fix joins", "fixes join"))
    guessed = [group for group in groups if any(learns(each, config) for each in group.measurements)]
    if guessed and not has_truth:
        pairs = sum(len({each.place for each in group.measurements}) <= 2 for group in guessed)
        log.info(
            "No error scale is stated, so each fix judges its own from a first guess of 20 degrees%s. "
            "State it with %s, or measure it with --truth.",
            f"; {pairs:,} had under three places, which cannot check that" if pairs else "",
            set_option("sensors.default.sigma_deg", "DEGREES"),
        )


def _count(number: int, one: str, many: str) -> str:
    return f"{number:,} {one if number == 1 else many}"
