"""Lost bearings, whether a sensor counts all its bearings or those of each tag."""

import random

import pytest

from tests.service.rig import track_live
from tracker.config.service import Limits
from tracker.messages import Bearing
from tracker.service.monitoring.counters import Counters

STARTS = {"one count": None, "far apart": (5_000_000, 7, 60_000), "in step": (0, 0, 0)}


def stream(starts, count, shuffled=False):
    tags = random.Random(1).choices(range(3), k=count) if shuffled else [at % 3 for at in range(count)]
    for at, tag in enumerate(tags):
        seq = at if starts is None else starts[tag] + tags[:at].count(tag)
        yield Bearing(float(at), 45.0, "locator", 0.0, 0.0, track=f"tag{tag}", seq=seq)


def lost(bearings, counters=None):
    counters = counters or Counters(Limits())
    for bearing in bearings:
        counters.admit(bearing, 0.0)
    return counters.lost


@pytest.mark.parametrize("shuffled", [False, True])
@pytest.mark.parametrize("name", STARTS)
def test_only_what_was_lost_is_counted(name, shuffled):
    sent = list(stream(STARTS[name], 300, shuffled))
    assert lost(sent) == 0
    dropped = set(random.Random(2).sample(range(20, 280), 40))
    came = [bearing for at, bearing in enumerate(sent) if at not in dropped]
    assert lost(came) == 40
    came.insert(108, came.pop(100))  # Overtaken, and then repeated.
    assert lost([*came[:110], came[105], *came[110:]]) == 40


@pytest.mark.parametrize("name", STARTS)
def test_a_checkpoint_keeps_each_count(name):
    sent, before, after = list(stream(STARTS[name], 60)), Counters(Limits()), Counters(Limits())
    lost(sent[:30], before)
    after.resume_seqs(before.last_seqs())
    assert lost(sent[30:], after) == 0


@pytest.mark.parametrize("name", ["one count", "far apart"])
def test_a_restart_reports_what_it_missed_of_several_tags(tmp_path, name):
    sent = list(stream(STARTS[name], 24))
    assert track_live(sent[:9], journal=tmp_path)[0].counters.lost == 0
    assert track_live(sent[15:], journal=tmp_path)[0].counters.lost == 6
