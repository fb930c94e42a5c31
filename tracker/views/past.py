"""What the page shows when it is taken back to an earlier time, in the events of its live stream."""

from tracker.views import plan
from tracker.views.history import Record, decode_watched
from tracker.views.stream import estimate_events, named_event
from tracker.views.subject import SHAPES, Subject

_TIMES = 40  # Of the selected track: enough for its bearings and its residuals.
_SENSOR_TIMES = 200  # A sensor that was silent for longer is left off the map.


def past_events(subject: Subject, track: str | None, time: float, slack_s: float) -> bytes:
    """The time may move back by up to `slack_s`, to one whose posterior was kept."""
    record, events = subject.history.find(track), []
    if record is not None and track is not None:
        end = record.count_until(time)
        near = (at for at, _ in reversed(record.entries[record.count_until(time - slack_s) : end]))
        time = next((at for at in near if subject.posteriors.at(track, at)), time)
        events = _track_events(subject, track, record, record.count_until(time))
    first = record.entries[0][0] if record else None
    place = named_event("place", {"time": time, "first": first, **_neighbours(subject, record, time)})
    return b"".join([place, subject.scene.at(time), *events])


def _track_events(subject: Subject, track: str, record: Record, end: int) -> list[bytes]:
    if not end:
        return []
    encoded = [one for _, one in record.entries[max(0, end - _SENSOR_TIMES) : end]]
    estimates = list(map(decode_watched, encoded))
    return [
        *map(subject.shape_event, encoded[-SHAPES:]),
        estimate_events(encoded[-_TIMES:]),
        *map(subject.truth_event, estimates[-_TIMES:]),
        subject.posteriors.at(track, estimates[-1].time),
        named_event("sensors", plan.sensors(estimates, subject.grid)[: plan.MAX_SENSORS]),
    ]


def _neighbours(subject: Subject, record: Record | None, time: float) -> dict[str, float | None]:
    """The times one step back and on: the selected track's, or beyond its ends any track's."""
    back, on = _steps(record, time) if record else (None, None)
    if subject.playback is not None and None in (back, on):
        steps = [_steps(one, time) for one in subject.history.records.values()]
        back = max((one for one, _ in steps if one is not None), default=None) if back is None else back
        on = min((one for _, one in steps if one is not None), default=None) if on is None else on
    return {"back": back, "on": on}


def _steps(record: Record, time: float) -> tuple[float | None, float | None]:
    entries, end = record.entries, record.count_until(time)
    before = end - 1 if end and entries[end - 1][0] == time else end
    return entries[before - 1][0] if before else None, entries[end][0] if end < len(entries) else None
