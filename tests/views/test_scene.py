"""What the daemon says of every target, now and in the past."""

import json

import numpy as np
import pytest

from tests.views.scripted import ScriptedDaemon, estimate
from tests.views.test_dashboard import events, get
from tracker.messages import encode
from tracker.views import scene as module
from tracker.views.history import History
from tracker.views.scene import Scene
from tracker.views.subject import Playback


def add(history, estimates):
    for one in estimates:
        history.add(one, encode(one))


def parsed(data):
    return list(events(data.splitlines()))


def test_a_page_gets_the_whole_scene_and_then_only_what_changed(monkeypatch):
    monkeypatch.setattr(module, "UPDATE_S", 0)
    scene = Scene(history := History(100, 10), has_grid=False)
    add(history, [estimate(0, track="a"), estimate(1, track="a"), estimate(1, track="b")])
    serial, first = scene.events_since(None)
    [(name, (a, _))] = parsed(first)
    assert (name, a["marks"]) == ("scene", [[0, 0, 200, False], [1, 5, 200, True]])
    assert scene.events_since(serial) == (serial, b"")

    add(history, [estimate(2, x=9000, track="a")])
    [(name, [a])] = parsed(scene.events_since(serial)[1])
    assert (name, a["born"], a["marks"]) == ("targets", 0, [[2, 9000, 200, False]])  # A jump is no trail.
    for time in range(3, 30):
        add(history, [estimate(time, track="b")])
        scene.events_since(None)
    assert [name for name, _ in parsed(scene.events_since(serial)[1])] == ["scene"]


def test_the_trails_of_many_targets_share_a_bound(monkeypatch):
    monkeypatch.setattr(module, "_MARKS", 100)
    scene = Scene(history := History(100, 50), has_grid=False)
    add(history, (estimate(time, track=str(track)) for time in range(40) for track in range(20)))
    targets = json.loads(scene.at(39).split(b"data: ")[1])
    assert [(len(one["marks"]), one["marks"][-1][0]) for one in targets] == [(5, 39)] * 20


def test_the_past_holds_nothing_that_came_later():
    with ScriptedDaemon(playback=Playback(1.0)) as daemon:
        daemon.publish(
            [*map(estimate, range(10)), estimate(3, track="b"), estimate(8, track="b", status="ended")]
        )
        daemon.publish([estimate(7, track="c")])
        seen = list(events(get(daemon, "/past?track=default&time=4.5")))
        before = dict(events(get(daemon, "/past?track=c&time=4.5")))
        statuses = [get(daemon, f"/past?{query}").status for query in ("", "time=nan", "time=1&slack=x")]
    assert dict(seen)["place"] == {"time": 4.5, "first": 0, "back": 4, "on": 5}
    assert [data["time"] for name, data in seen if name is None] == [0, 1, 2, 3, 4]
    targets = [(one["name"], one["ended"], one["marks"][-1][0]) for one in dict(seen)["scene"]]
    assert targets == [("default", False, 4), ("b", False, 3)]
    assert before.keys() == {"place", "scene"} and before["place"]["on"] == 7
    assert statuses == [400] * 3


def test_going_back_may_settle_on_a_time_whose_regions_were_kept():
    with ScriptedDaemon(playback=Playback(1.0)) as daemon:
        daemon.publish(map(estimate, range(3)))
        next(data for name, data in events(get(daemon, "/events?page=1&track=default")) if name == "cloud")
        daemon.publish(map(estimate, range(3, 9)))
        exact, near = (dict(events(get(daemon, f"/past?track=default&time=4&slack={s}"))) for s in (0, 3))
    assert exact["place"]["time"] == 4 and "cloud" not in exact
    assert near["place"]["time"] == near["cloud"]["time"] == 2 and near["cloud"]["most"]


def test_a_new_run_does_not_get_the_regions_of_the_old_one():
    with ScriptedDaemon() as daemon:
        daemon.publish(map(estimate, range(3)))
        next(data for name, data in events(get(daemon, "/events?page=1&track=default")) if name == "cloud")
        daemon.publish(estimate(time, x=9000) for time in range(4))
        past = dict(events(get(daemon, "/past?track=default&time=2")))
    assert past[None]["state"]["x"] == 9000 and "cloud" not in past


def test_an_unlabelled_targets_particles_are_as_wide_as_its_covariance():
    with ScriptedDaemon() as daemon:
        daemon.offsets = np.random.default_rng(1).normal(0, 10, (2000, 2))
        daemon.publish([estimate(0, source="", cov=np.diag([900.0, 100, 1, 1]).tolist())])
        seen = events(get(daemon, "/events?page=1&track=default"))
        points = next(data for name, data in seen if name == "cloud")["points"]
    assert np.std(points, axis=0) == pytest.approx([30, 10], rel=4 / np.sqrt(2 * len(points)))


def test_a_replay_counts_as_watched_for_a_while_after_its_last_page(monkeypatch):
    playback = Playback(1.0)
    assert not playback.is_watched
    monkeypatch.setattr("tracker.views.subject.GRACE_S", 1e6)
    with playback.watched():
        pass
    assert playback.is_watched
    monkeypatch.setattr("tracker.views.subject.GRACE_S", 0)
    assert not playback.is_watched
    with playback.watched():
        assert playback.is_watched
