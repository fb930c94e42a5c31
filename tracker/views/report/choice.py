"""Which figure answers the question that these estimates raise."""

import logging
import statistics
from collections.abc import Iterable, Mapping, Sequence

from matplotlib.figure import Figure

from tracker.errors import InputError
from tracker.formats.read.estimates import NO_COVARIANCE, last_of_each
from tracker.formats.read.truth import TruthTrack, truth_for
from tracker.messages import Estimate
from tracker.scoring import score
from tracker.views import plan
from tracker.views.report.fixes import fixes_figure
from tracker.views.report.sheet import styled
from tracker.views.report.targets import targets_figure
from tracker.views.report.track import report_figure

log = logging.getLogger(__name__)

_NAMES_SHOWN = 10  # As many as fit a line.
_MATCHED_TIMES = 200  # Plenty to tell which of several targets a track follows.

Tracks = dict[str, list[Estimate]]


def make_report(
    estimates: Iterable[Estimate],
    truths: Mapping[str, TruthTrack] | None = None,
    track: str | None = None,
    *,
    cutoff: float | None = None,
    leave_out: str | Iterable[str] = (),
) -> Figure:
    """A map for the fixes of `locate`, one plan for unlabelled targets, or else one track in full.

    `cutoff` and `leave_out` are those of `score`, for unlabelled targets.
    """
    tracks: Tracks = {}
    for estimate in last_of_each(estimates):
        if NO_COVARIANCE in estimate.flags:
            raise InputError(
                "these positions have no covariance to draw; `score` can still give their errors"
            )
        tracks.setdefault(estimate.track, []).append(estimate)
    names = sorted(tracks, key=lambda name: (-len(tracks[name]), name))
    listed = ", ".join(map(repr, names[:_NAMES_SHOWN])) + (", ..." if len(names) > _NAMES_SHOWN else "")
    if track is not None and track not in tracks:
        raise InputError(f"the set of estimates has no track named {track!r}; it has {listed}")
    name = names[0] if track is None else track
    first = tracks[name][0]
    by_place = cutoff is not None or bool(leave_out)
    is_crowd = first.source is not None and track is None and (len(names) > 1 or by_place)
    if by_place and not is_crowd:
        raise InputError("a cutoff and an area to leave out are for the figure of all unlabelled targets")
    with styled():
        if first.mode is not None:
            fixes = last_of_each(_on_one_chart(tracks, name)) if track is None else tracks[name]
            return fixes_figure(fixes, truths, score(fixes, truths) if truths else None)
        if is_crowd:
            drawn = list(_on_one_chart(tracks, name))
            scores = score(drawn, truths, cutoff=cutoff, leave_out=leave_out) if truths else None
            return targets_figure(drawn, truths or {}, scores)
        if track is None and len(names) > 1:
            log.warning("Drawing %r of %d tracks (%s); --track picks another.", name, len(names), listed)
        return report_figure(tracks, name, _truth(truths, name, tracks[name]) if truths else None)


def _on_one_chart(tracks: Tracks, name: str) -> Iterable[Estimate]:
    on_globe = plan.is_on_globe(tracks[name][0])
    for other, own in tracks.items():
        if plan.is_on_globe(own[0]) == on_globe:
            yield from own
        else:
            log.warning("Track %r is left out, as only one of it and %r is on the globe.", other, name)


def _truth(truths: Mapping[str, TruthTrack], name: str, estimates: Sequence[Estimate]) -> TruthTrack:
    truth = truth_for(truths, name)
    if truth is None and estimates[0].source is not None:
        nearest = min(truths, key=lambda each: _usual_miss_m(truths[each], estimates))
        log.warning("Comparing %r with the nearest truth, %r, which may be another target.", name, nearest)
        truth = truths[nearest]
    if truth is None:
        raise InputError(f"there is no truth for track {name!r}, only for {sorted(truths)[:_NAMES_SHOWN]}")
    if not any(map(truth.miss, estimates)):
        raise InputError(
            f"the truth's times, {truth.times[0]:.1f} to {truth.times[-1]:.1f} s, cover none of the "
            f"estimates, {estimates[0].time:.1f} to {estimates[-1].time:.1f} s"
        )
    return truth


def _usual_miss_m(truth: TruthTrack, estimates: Sequence[Estimate]) -> tuple[float, float]:
    """An unlabelled target's truth is the nearest. One that is mostly absent comes last."""
    misses = [truth.miss(one) for one in estimates[:: 1 + len(estimates) // _MATCHED_TIMES]]
    errors_m = [miss[0] if miss else float("inf") for miss in misses]
    return statistics.median(errors_m), min(errors_m)
