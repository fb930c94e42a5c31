import math
import zlib

import msgspec
import numpy as np
import pytest
from msgspec.structs import replace

from sim.scenarios import stations
from tracker import InputError, Load, Track
from tracker.filters.level import Particles
from tracker.kernels.selection import CHUNK
from tracker.tracking.storage import fields

SCENARIO = stations(2, together=False, length=6)


def tracked():
    track = Track()
    for bearing in SCENARIO.bearings:
        track.observe(bearing, Load(1000))
    return track


def altered(data, change):
    """With a checksum that matches, as a writer with a fault would leave it."""
    saved = msgspec.msgpack.decode(data[10:])
    change(saved)
    body = msgspec.msgpack.encode(saved)
    return data[:6] + zlib.crc32(body).to_bytes(4, "little") + body


def stored(array):
    return fields.plain(array)


FAULTS = {
    "size": 10**6,
    "serial": 99,
    "states": stored(np.zeros((2, 256), "f4")),
    "labels": stored(np.full(256, 2**31, "u4")),
    "weights": stored(np.ones(256)),
    "chunk_room": stored(np.array([(9_000_000, 1, 1)], CHUNK)),
    "sums": stored(np.ones((5, 5))),
    "pooled": 2048,
}


@pytest.mark.parametrize("field", FAULTS)
def test_a_level_whose_sizes_disagree_is_refused(field):
    def damage(saved):
        level = saved["levels"][-1]
        (level["particles"] if field in Particles.fields else level)[field] = FAULTS[field]

    data = tracked().checkpoint()
    assert Track.restore(altered(data, lambda saved: None)).estimate().particles == 256
    with pytest.raises(InputError, match="checkpoint is damaged: level"):
        Track.restore(altered(data, damage))


def test_a_thinned_checkpoint_is_the_same_whether_or_not_an_estimate_was_asked_for():
    asked = tracked()
    asked.estimate()
    assert (
        Track.restore(asked.checkpoint(64)).estimate() == Track.restore(tracked().checkpoint(64)).estimate()
    )


@pytest.mark.parametrize("late_by", [0, 1, 4])
def test_a_thinned_track_and_its_checkpoint_take_a_late_bearing_alike(late_by):
    *early, last = stations(3, sensors=3, together=False, length=70).bearings
    track = Track()
    for bearing in early:
        track.observe(bearing, Load(4096))
    before, data = track.estimate(), track.checkpoint(256)
    assert len(data) < 32e6 / 500  # So that 500 such tracks fit the default `journal.checkpoint_mb`.
    late, ends = replace(early[-1 - late_by], sensor="late"), []
    for each in (track.thinned(256), Track.restore(data)):
        assert each.estimate().state == before.state
        ends.append(each.observe(late, Load(4096)) + each.observe(last, Load(4096)) + each.finish())
    assert ends[0] == ends[1] and {late.time, last.time} <= {final.time for final in ends[0]}
    assert math.dist(ends[0][-1].state.planar[:2], before.state.planar[:2]) < before.ellipse.major_m
