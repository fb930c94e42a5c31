import zlib

import msgspec
import numpy as np
import pytest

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
