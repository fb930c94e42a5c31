import os

import pytest
from hypothesis import given
from hypothesis import strategies as st

if not os.environ.get("CI"):
    pytest.importorskip("nats")

from tracker.errors import BearingError
from tracker.messages import Bearing
from tracker.service.cluster.connection import addressed
from tracker.service.cluster.roster import Roster, Silences


@given(st.integers(1, 64), st.lists(st.sampled_from("abcdefg"), min_size=1, max_size=12))
def test_shares_become_even_as_workers_come_and_go(partitions, changes):
    roster = Roster.empty(partitions)
    roster.beats["first"] = 1
    for name in changes:
        if name in roster.beats:
            roster.strike_off(name)
        else:
            roster.beats[name] = 1
        for worker in 2 * list(roster.beats):
            roster.claim(worker)
            for number in roster.owned_by(worker)[roster.share_of(worker) :]:
                roster.owners[number] = None
        counts = [len(roster.owned_by(worker)) for worker in roster.beats]
        assert sum(counts) == partitions
        assert max(counts) - min(counts) <= 1


def test_a_silent_worker_lapses_but_not_during_an_outage_of_the_roster():
    roster, silences, lapsed = Roster.empty(2), Silences(lease_s=6.0), []
    for beat, now in enumerate([100, 101, 160, 161, 162, 163]):
        roster.beats = {"alive": beat, "silent": 7}
        lapsed.append(silences.lapsed(roster, now))
    assert lapsed == [[]] * 5 + [["silent"]]


@pytest.mark.parametrize(
    ("track", "token", "named"),
    [("default", "boat", "boat"), ("149.5", "149%2E5", "149.5"), ("default", "a%2F%23", "a/#")],
)
def test_the_subject_names_the_track(track, token, named):
    assert addressed(Bearing(0.0, 0.0, track=track), token).track == named


@pytest.mark.parametrize(("track", "token"), [("boat", "ship"), ("default", "%61"), ("default", "149//5")])
def test_a_bearing_on_another_subject_would_split_its_track(track, token):
    with pytest.raises(BearingError, match="belongs on"):
        addressed(Bearing(0.0, 0.0, track=track), token)
