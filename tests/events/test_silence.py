import random

import pytest

from tracker.events.silence import Silences


def events(heard, began=0.0):
    """Of (time, sensor), or (time of arrival, sensor, its own time)."""
    silences = Silences(100)
    found = [
        e for one in sorted(heard) for e in silences.hear(one[1], one[-1] if len(one) > 2 else one[0], began)
    ]
    return [(each.event.removeprefix("sensor_"), each.sensor, each.time) for each in found]


def steady(name, start, end, gap=1):
    return [(float(time), name) for time in range(start, end, gap)]


def test_each_outage_is_reported_once_and_soon():
    outages = steady("b", 0, 30) + steady("b", 200, 300) + steady("b", 400, 420)
    found = events(steady("a", 0, 420) + outages)
    assert [each[:2] for each in found] == [("silent", "b"), ("back", "b")] * 2
    assert [each[2] for each in found] == pytest.approx([40, 200, 310, 400], abs=1)


def test_slow_and_irregular_sensors_are_not_silent():
    generator, time, irregular = random.Random(0), 0.0, []
    while time < 5000:
        irregular.append((time := time + generator.expovariate(1), "c"))
    assert events(steady("a", 0, 5000) + steady("b", 0, 5000, 120) + irregular) == []


def test_another_sensors_clock_makes_none_silent():
    ahead = [(time, "b", time + 1e9) for time, _ in steady("b", 0, 100)]
    wild = [(time, "c", 1e9 if time == 50 else time) for time, _ in steady("c", 0, 100)]
    assert {each[1] for each in events(steady("a", 0, 100) + ahead + wild)} <= {"c"}


def test_a_shared_gap_is_a_silence_only_within_a_track():
    heard = [one for name in "ab" for one in steady(name, 0, 30) + steady(name, 500, 530)]
    assert events(heard, began=500.0) == []
    assert [each[:2] for each in events(heard)] == [
        (what, name) for name in "ab" for what in ("silent", "back")
    ]


def test_memory_is_bounded():
    silences = Silences(10)
    for number in range(100):
        silences.hear(str(number), 0.0, None)
    assert len(silences.last_times()) == 10
