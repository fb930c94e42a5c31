"""Which clock a track follows.

A track that took one bearing from the far future would find every later one too late. So a bearing that
runs further ahead than the passing of real time explains is held until other evidence decides: bearings
that carry on from the old time refuse it, and bearings that follow it confirm it. A live silence passes
real time too, and is never held. If the track is on the wrong clock all the same, because its very first
bearing was wrong or the sensors' clock was set back, a run of far older bearings starts it again.

Every decision depends only on the bearings and their arrival times, so a journal repeats it.
"""

from collections.abc import Iterator

import msgspec

from tracker.messages import Bearing

MAX_WAITING = 256  # Bounds the memory of a track whose bearings are all in doubt.
_RECENT = 64  # A sensor has a say for this many of the track's bearings after its last.
_RUN = 8  # This many bearings in a row are a clock, not an accident.
_MIN_TIMEOUT_S = 1.0  # Time for another sensor to speak, however fast the bearings have been coming.
_LONE_START = 100  # In gaps. A track learns its target's speed from its age, which such a jump would falsify.
_FAR = 12  # In tolerances: more than any delay on the way explains.


class Timed(msgspec.Struct, array_like=True, gc=False):
    """A bearing with its arrival time, its place in the order of arrival, and the evidence against it."""

    bearing: Bearing
    at: float
    serial: int
    contradictions: int = 0


class _Clock(msgspec.Struct, array_like=True, gc=False):
    """A sensor's last bearing, and how many in a row were off the track's clock."""

    serial: int
    time: float
    run: int = 0
    wrong: bool = False


class ClockGuard(msgspec.Struct, rename={"far_late": "beneath"}):
    """Judges the time of each bearing against the track's. Its field names are stored in checkpoints."""

    tolerance_s: float
    serial: int = 0
    used: int = 0
    earliest: float = 0.0
    newest: float = 0.0
    heard_at: float = 0.0
    lead_s: float = 0.0  # The most that the bearings' time has stood ahead of the time of arrival.
    stride_s: float = 0.0  # The usual growth of that lead: zero when live, more for a fast recording.
    gap_s: float = 0.0  # A long recent wait between arrivals.
    first_jump_s: float = 0.0  # From the first bearing to the second, if real time did not explain it.
    clocks: dict[str, _Clock] = msgspec.field(default_factory=dict)
    users: dict[str, int] = msgspec.field(default_factory=dict)
    held: list[Timed] = msgspec.field(default_factory=list)
    behind: list[Timed] = msgspec.field(default_factory=list)  # The last in a row that were too late.
    far_late: list[Timed] = msgspec.field(default_factory=list)  # The same, but inside the window.

    def stamp(self, bearing: Bearing, at: float) -> Timed:
        self.serial += 1
        if self.serial % _RECENT == 0:
            self.users = {name: used for name, used in self.users.items() if used > self.used - _RECENT}
            self.clocks = dict(sorted(self.clocks.items(), key=lambda item: item[1].serial)[-_RECENT:])
        return Timed(bearing, at, self.serial)

    def is_ahead(self, timed: Timed) -> bool:
        time = timed.bearing.time
        return self.used > 0 and time > self.newest and time - timed.at > self.lead_s + self._allowance_s

    def is_before_start(self, timed: Timed) -> bool:
        """A young track would take any earlier time, even one from a clock that says 1970."""
        if not self.used or timed.bearing.time >= self.earliest:
            return False
        return timed.bearing.time < self.earliest - max(_FAR * self.tolerance_s, self.newest - self.earliest)

    def shows_false_start(self, timed: Timed) -> bool:
        """The first bearing was alone in the far past, as this one, which brings the third time, shows."""
        return 0 < _LONE_START * (timed.bearing.time - self.newest) < self.first_jump_s

    def hold(self, timed: Timed) -> bool:
        """Keep a bearing that is ahead for `release`. False if it is to be refused at once."""
        if (self._note_off_clock(timed).wrong and not self._outvotes(timed)) or len(self.held) >= MAX_WAITING:
            return False
        self.held.append(timed)
        return True

    def release(self, timed_out: bool = False) -> Iterator[Timed]:
        """Held bearings that are now believed, oldest first. Report each to `note_used` before the next."""
        while self.held:
            earliest = min(self.held, key=lambda timed: timed.bearing.time)
            if self.is_ahead(earliest):
                if not (timed_out or self._jump_is_confirmed()):
                    return
                self.users.clear()
            timed_out = False
            self.held.remove(earliest)
            yield earliest

    def note_used(self, timed: Timed) -> list[Bearing]:
        """Follow a bearing that the track took. Returns the held ones that it proves wrong."""
        time, sensor = timed.bearing.time, timed.bearing.sensor
        advances = not self.used or time > self.newest
        lead_s, growth_s = time - timed.at, 0.0
        if advances:
            self.first_jump_s = time - self.newest if self.used == 1 and self.is_ahead(timed) else 0.0
        if not self.used:
            self.lead_s, self.earliest = lead_s, time
        elif lead_s > self.lead_s:
            self.lead_s, growth_s = lead_s, min(lead_s - self.lead_s, self._allowance_s)
        if advances and self.used:
            self.stride_s += 0.2 * (growth_s - self.stride_s)
            self.gap_s = max(0.9 * self.gap_s, timed.at - self.heard_at)
        if advances:
            self.newest, self.heard_at = time, timed.at
        self.used += 1
        self.users[sensor] = self.used
        self.clocks[sensor] = _Clock(timed.serial, time)
        if not advances and time < self.newest - _FAR * self.tolerance_s:
            self.far_late = [*self.far_late[-MAX_WAITING:], timed]
        elif self.far_late:
            self.far_late = []
        if not (self.held or self.behind):
            return []
        for other in self.held:
            other.contradictions += advances and other.serial < timed.serial
        disproved = [other for other in self.held if other.contradictions >= 2]
        for other in disproved + self.behind:
            if (clock := self.clocks.get(other.bearing.sensor)) and clock.run:
                clock.wrong = True
        self.held = [other for other in self.held if other.contradictions < 2]
        self.behind = []
        return [other.bearing for other in disproved]

    def note_too_late(self, timed: Timed) -> bool:
        """Whether this bearing shows that the track must start again, from those in `behind`."""
        if timed.bearing.time >= self.newest - self.tolerance_s:
            return False
        wrong = self._note_off_clock(timed).wrong
        if self._outvotes(timed):
            self.behind.append(timed)
            return True
        punctual = self._is_punctual(timed.bearing.time, timed.at)
        if wrong or (self._is_live and not punctual):
            return False
        self.behind.append(timed)
        count, sensors = len(self.behind), {other.bearing.sensor for other in self.behind}
        is_false_start = self.used <= 2 and (len(sensors) >= 2 or self.users.keys() <= sensors)
        return (
            (count >= 3 and (is_false_start or (punctual and not self._is_live)))
            or (count >= _RUN and timed.at - self.heard_at > self._timeout_s)
            or count >= MAX_WAITING
        )

    @property
    def newest_was_wrong(self) -> bool:
        """The newest time was a mistake: the stream goes on far below it, and will not catch up."""
        if len(self.far_late) < (3 if self.used - len(self.far_late) <= 2 else _RUN) or self._is_live:
            return False
        first, last = self.far_late[0].bearing.time, self.far_late[-1].bearing.time
        return self.newest - last > 10 * (last - first) > 0

    @property
    def hold_s(self) -> float | None:
        """How long to wait for evidence before believing what is held; None if waiting settles nothing."""
        if self.held and not self._is_live and any(not timed.contradictions for timed in self.held):
            return self._timeout_s
        return None

    @property
    def _timeout_s(self) -> float:
        return max(_MIN_TIMEOUT_S, 3 * self.gap_s)

    @property
    def _allowance_s(self) -> float:
        return self.tolerance_s + 10 * self.stride_s

    @property
    def _is_live(self) -> bool:
        """The track's clock is our own, so a bearing far from it is certainly wrong."""
        return self.used >= 4 and self._is_punctual(self.newest, self.heard_at)

    def _is_punctual(self, time: float, at: float) -> bool:
        return abs(time - at) <= self.tolerance_s

    def _note_off_clock(self, timed: Timed) -> _Clock:
        clock = self.clocks.setdefault(timed.bearing.sensor, _Clock(0, 0.0))
        clock.serial, clock.time = timed.serial, timed.bearing.time
        clock.run += 1
        return clock

    def _jump_is_confirmed(self) -> bool:
        sensors = [timed.bearing.sensor for timed in self.held if not timed.contradictions]
        return (
            (len(sensors) >= 2 and (len(set(sensors)) >= 2 or self.users.keys() <= set(sensors)))
            or (len(self.held) >= MAX_WAITING and not self._is_live)
            or self._outvotes(self.held[-1])
        )

    def _outvotes(self, timed: Timed) -> bool:
        """More sensors keep this bearing's time than the track's. Our own clock has one vote."""
        time = timed.bearing.time
        recent = [clock for clock in self.clocks.values() if clock.serial > self.serial - _RECENT]
        backers = sum(c.run >= _RUN and abs(c.time - time) < abs(c.time - self.newest) for c in recent)
        tracks = sum(not clock.run for clock in recent)
        return tracks > 0 and backers + self._is_punctual(time, timed.at) > tracks + self._is_live
