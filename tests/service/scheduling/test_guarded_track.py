"""Order, repeats and wrong clocks, with arrival times given rather than waited for."""

from collections import Counter

import pytest

from tests.service.rig import changed, small_config
from tracker.messages import Bearing
from tracker.service.scheduling.guarded_track import Effects, GuardedTrack
from tracker.service.scheduling.operations import Finish, Release, Take

NOW = 1_800_000_000.0
PLACES = {"a": (0.0, 0.0, 45.0), "b": (2000.0, 0.0, 315.0), "c": (1000.0, 0.0, 0.0)}


def seen_by(sensor, time):
    x, y, bearing_deg = PLACES[sensor]
    return Bearing(float(time), bearing_deg, sensor, x, y)


class Run:
    """Takes (sensor, time, seconds after NOW at which it arrives)."""

    def __init__(self, arrivals):
        self.guarded, self.effects = GuardedTrack("default", small_config()), Effects()
        self.take(arrivals)

    def take(self, arrivals):
        for sensor, time, at in arrivals:
            self.guarded.apply(Take("default", 0, NOW + at, seen_by(sensor, time), 256), self.effects)
        self.guarded.apply(Finish("default", 0), self.effects)

    def lose_patience(self):
        while self.guarded.clock_guard.hold_s is not None:
            self.guarded.apply(Release("default", 0, 256), self.effects)

    @property
    def used(self):
        return [bearing.time for bearing, _ in self.effects.used]

    @property
    def refused(self):
        return Counter((bearing.sensor, error.cause) for bearing, error in self.effects.refused)


def steady(start, stop, origin=0.0, sensors="ab", pace=1.0):
    return [(sensors[time % len(sensors)], origin + time, pace * time) for time in range(start, stop)]


@pytest.mark.parametrize("origin", [0.0, NOW])
@pytest.mark.parametrize("sensors", ["a", "ab"])
@pytest.mark.parametrize("jump", [30.0, 1e12])
def test_one_wild_time_is_refused_and_nothing_else(origin, sensors, jump):
    wild = [("a", origin + 20 + jump, 19.5)]
    run = Run(steady(0, 20, origin, sensors) + wild + steady(20, 40, origin, sensors))
    assert run.used == [origin + time for time in range(40)]
    assert run.refused == {("a", "clock_ahead"): 1}


@pytest.mark.parametrize("before", [0, 1, 20])
def test_a_wild_time_that_got_in_is_left_behind(before):
    run = Run([*steady(0, before), ("a", 1e9, before)])
    run.lose_patience()
    assert run.guarded.track.time == 1e9
    run.take(steady(before + 5, before + 30))
    assert run.guarded.track.time == before + 29
    assert {final.time for final in run.effects.finals} >= set(range(before + 5, before + 30))


@pytest.mark.parametrize("error", [3600.0, -3600.0, -NOW])
@pytest.mark.parametrize("burst", [1, 5])
@pytest.mark.parametrize("origin", [0.0, NOW])
def test_a_sensor_with_a_wrong_clock_costs_only_its_own_bearings(error, burst, origin):
    arrivals = []
    for sensor, time, at in steady(0, 60, origin):
        arrivals += [(sensor, time, at)] + [("c", time + error + k / 10, at + k / 10) for k in range(burst)]
    run = Run(arrivals)
    assert run.guarded.track.time == origin + 59
    assert {origin + time for time in range(10, 60)} <= set(run.used)
    assert sum(count for (sensor, _), count in run.refused.items() if sensor != "c") <= 10


@pytest.mark.parametrize(("origin", "others"), [(0.0, "ab"), (NOW, "a")])
def test_a_wrong_clock_that_came_first_is_outvoted(origin, others):
    arrivals = []
    for sensor, time, at in steady(0, 60, origin, others):
        arrivals += [("c", time + 3600, at), (sensor, time, at)]
    run = Run(arrivals)
    assert run.guarded.track.time == origin + 59
    assert {origin + time for time in range(20, 60)} <= set(run.used)


def test_a_live_silence_is_never_held():
    run = Run(steady(0, 10) + steady(86_400, 86_401))
    assert run.used[-1] == 86_400


@pytest.mark.parametrize("after", ["a", "ab"])
def test_an_unpaced_recording_with_silences_is_tracked_in_full(after):
    times = [*range(20), *range(500, 800), 5000, 90_000, 90_001, 2e6]
    run = Run([("ab"[i % 2] if i < 20 else after[i % len(after)], t, i / 1e4) for i, t in enumerate(times)])
    run.lose_patience()
    assert run.used == times
    assert not run.refused


def test_a_clock_that_is_set_back_starts_the_track_again():
    run = Run(steady(0, 30, origin=1e6) + steady(30, 60))
    assert run.effects.restarted
    assert run.used[30:] == list(range(30, 60))


def test_an_old_backlog_does_not_pull_a_live_track_back():
    run = Run(
        steady(0, 30, NOW) + [("c", NOW - 5000 + time, 40) for time in range(300)] + steady(41, 50, NOW)
    )
    assert not run.effects.restarted
    assert run.refused == {("c", "too_late"): 300}


def test_a_late_bearing_revises_and_an_older_one_is_refused():
    run = Run([*steady(0, 30), ("c", 27.5, 30), ("c", 3.5, 30)])
    assert run.effects.used[-1] == (seen_by("c", 27.5), True)
    assert [final.time for final in run.effects.finals[-3:]] == [27.5, 28, 29]
    assert run.refused == {("c", "too_late"): 1}


def test_a_repeat_is_known_after_a_restore_but_a_restarted_counter_is_new():
    guarded, first = GuardedTrack("default", small_config()), changed(seen_by("a", 1), seq=0)
    guarded.apply(Take("default", 0, NOW, first, 256), Effects())
    guarded = GuardedTrack.restore(guarded.save(), small_config())
    assert guarded.has_seen(first)
    assert not guarded.has_seen(changed(first, time=2.0))
    assert not guarded.has_seen(changed(first, seq=1))


def test_a_repeat_is_seen_among_the_bearings_of_the_latest_time_even_after_a_restore():
    guarded = GuardedTrack("default", small_config())
    taken = [seen_by(sensor, time) for sensor, time in (("a", 1.0), ("a", 2.0), ("b", 1.0), ("b", 2.0))]
    for bearing in taken:
        assert not guarded.has_seen(bearing)
        guarded.apply(Take("default", 0, NOW, bearing, 256), Effects())
    assert all(map(guarded.has_seen, taken))
    assert all(map(GuardedTrack.restore(guarded.save(), small_config()).has_seen, taken))
