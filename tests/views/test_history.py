import numpy as np
import pytest

from tests.views.scripted import estimate
from tracker.views import history as module
from tracker.views.history import History


def test_keeps_the_latest_for_each_time_in_time_order():
    history = History(10, 10)
    for time, final, text in [(1, True, b"a"), (2, True, b"b"), (3, False, b"c"), (3, False, b"d")]:
        history.add(estimate(time, final=final), text)
    history.add(estimate(1, flags=["revised"]), b"revised")
    assert history.estimates("default") == [b"revised", b"b", b"d"]


@pytest.mark.parametrize("final", [False, True])
def test_a_new_clock_replaces_the_old_one(final):
    history = History(3, 10)
    for time in (1000, 1001, 1002):
        history.add(estimate(time), b"old")
    history.add(estimate(5, final=final), b"new")
    assert history.estimates("default") == [b"new"]


def test_forgets_the_oldest_times_and_the_track_silent_longest():
    history = History(2, 2)
    for time, track in enumerate("abaaca"):
        history.add(estimate(time, track=track), b"%d" % time)
    assert history.names() == ["a", "c"]
    assert history.estimates("a") == [b"3", b"5"]


def test_many_tracks_share_one_bound(monkeypatch):
    monkeypatch.setattr(module, "MAX_ESTIMATES", 100)
    history = History(80, 50)
    for track in "abcdefghij":
        for time in range(80):
            history.add(estimate(time, track=track), b"")
    lengths = [len(history.estimates(name)) for name in history.names()]
    assert sum(lengths) <= 100 and min(lengths) == 9  # A tenth is freed at a time.


def test_a_recording_that_outgrows_the_bound_is_thinned_and_keeps_its_span(monkeypatch):
    monkeypatch.setattr(module, "MAX_ESTIMATES", 100)
    history = History(10, 10, keeps_all=True)
    for time in range(1000):
        history.add(estimate(time), b"%d" % time)
    times = list(map(int, history.estimates("default")))
    assert history.span(None) == (0, 999) and 50 < len(times) <= 100
    assert max(np.diff(times)) < 40


def test_live_targets_that_ended_give_way_first(monkeypatch):
    monkeypatch.setattr(module, "MAX_ESTIMATES", 100)
    history = History(80, 10)
    for time in range(50):
        history.add(estimate(time, track="gone", status="ended" if time == 49 else "confirmed"), b"")
    for time in range(70):
        history.add(estimate(time, track="here"), b"")
    assert [len(history.estimates(name)) for name in history.names()] == [1, 70]
