"""Scores for estimates whose names say which truth is theirs."""

from collections.abc import Iterable, Mapping

from msgspec.structs import replace

from tracker.errors import InputError
from tracker.formats.read.truth import TruthTrack, truth_for, truth_of
from tracker.messages import Estimate
from tracker.scoring.figures import Miss, Scores, miss_of, summary


def score_by_name(
    estimates: Iterable[Estimate], truths: Mapping[str, TruthTrack], *, set_apart: bool = True
) -> Scores:
    """Score the last final of each track and time against the truth, interpolated to that time.

    Without `set_apart`, estimates flagged `range_unobservable` count like any other.
    """
    misses: dict[str, dict[tuple[float, tuple[str, ...]], Miss | None]] = {}
    for estimate in estimates:
        if estimate.final:
            truth, group = truth_of(truths, estimate), tuple((estimate.group or {}).values())
            found = miss_of(estimate, truth) if truth else None
            misses.setdefault(estimate.track, {})[estimate.time, group] = found
    scored = {name: list(own.values()) for name, own in sorted(misses.items()) if any(own.values())}
    if not scored:
        times = {name: [time for time, _ in own] for name, own in misses.items()}
        raise InputError(f"no estimate can be scored: {_why_none(times, truths)}")
    whole = _scores([miss for own in misses.values() for miss in own.values()], set_apart)
    return replace(whole, tracks={name: _scores(own, set_apart) for name, own in scored.items()})


def _scores(misses: list[Miss | None], set_apart: bool) -> Scores:
    known = [miss for miss in misses if miss]
    unscored = len(misses) - len(known)
    flagged = [miss for miss in known if set_apart and miss.unobservable]
    if len(flagged) in (0, len(known)):
        return replace(summary(known, unscored), only_unobservable=bool(flagged))
    others = summary([miss for miss in known if not miss.unobservable], unscored)
    return replace(others, range_unobservable=summary(flagged))


def _why_none(times: dict[str, list[float]], truths: Mapping[str, TruthTrack]) -> str:
    for name, own in times.items():
        if truth := truth_for(truths, name):
            return (
                f"they run from time {min(own):.3f} to {max(own):.3f}, and the truth from "
                f"{truth.times[0]:.3f} to {truth.times[-1]:.3f}"
            )
    if not times:
        return "none is final"
    return f"their tracks are {sorted(times)[:10]}, and the truth's are {sorted(truths)[:10]}"
