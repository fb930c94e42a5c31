"""The two settings of a sensor that apply before all others: `clock_offset_s` and `enabled`."""

import heapq
from collections.abc import Iterable, Iterator

from msgspec.structs import replace

from tracker.config.root import Config
from tracker.errors import BearingError, set_option
from tracker.messages import Bearing

DISABLED = "disabled"  # The cause under which a disabled sensor's messages are counted. It is no fault.
_DIGITS = 6  # So that 3.2 less 2.2 is the same time as another sensor's 1.0.


def corrected_time(time: float, offset_s: float) -> float:
    return round(time - offset_s, _DIGITS) if offset_s else time


def with_offset(bearing: Bearing, offset_s: float) -> Bearing:
    """With just this offset taken from its sensor's own time, whatever was taken before."""
    taken_s = getattr(bearing, "subtracted_s", 0.0)
    if offset_s == taken_s:
        return bearing
    return replace(bearing, time=corrected_time(bearing.time, offset_s - taken_s), subtracted_s=offset_s)


def on_common_clock(bearing: Bearing, config: Config) -> Bearing:
    """Less its sensor's `clock_offset_s`. Doing it again changes nothing, so every way in may do it."""
    return with_offset(bearing, config.sensor(bearing.sensor).clock_offset_s)


def disabled(sensor: str) -> BearingError:
    return BearingError(DISABLED, f"it is left out by {set_option(('sensors', sensor, 'enabled'), False)}")


def changes_intake(config: Config) -> bool:
    return any(sensor.clock_offset_s or not sensor.enabled for sensor in config.sensors.values())


def in_corrected_order(bearings: Iterable[Bearing], config: Config) -> Iterator[Bearing]:
    """From bearings in the order of their stated times. Each waits until none can come before it."""
    most_s = max([0.0, *(sensor.clock_offset_s for sensor in config.sensors.values())])
    waiting: list[tuple[float, int, Bearing]] = []
    for number, given in enumerate(bearings):
        bearing = on_common_clock(given, config)
        heapq.heappush(waiting, (bearing.time, number, bearing))
        while waiting and not waiting[0][0] > corrected_time(given.time, most_s):
            yield heapq.heappop(waiting)[2]
    yield from (bearing for *_, bearing in sorted(waiting))
