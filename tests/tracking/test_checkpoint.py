import zlib

import msgspec
import numpy as np
import pytest

from sim.scenarios import stations
from tracker import InputError, Load, Track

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
    return array.dtype.str, array.shape, array.tobytes()


@pytest.mark.parametrize(
    "fields",
    [
        {"size": 10**6},
        {"serial": 99},
        {"storage": stored(np.zeros((2, 256), "f4"))},
        {"labels": stored(np.full(256, 2**31, "u4"))},
        {"stored_weights": stored(np.ones(256))},
        {"chunks": stored(np.array([[9e6, 1, 1]]))},
        {"sums": stored(np.ones((5, 5)))},
        {"pool": stored(np.full(2048, 2**30, "u4"))},
    ],
    ids=lambda fields: next(iter(fields)),
)
def test_a_level_whose_sizes_disagree_is_refused(fields):
    data = tracked().checkpoint()
    assert Track.restore(altered(data, lambda saved: None)).estimate().particles == 256
    with pytest.raises(InputError, match="checkpoint is damaged: level"):
        Track.restore(altered(data, lambda saved: saved["levels"][-1].update(fields)))


def test_a_thinned_checkpoint_is_the_same_whether_or_not_an_estimate_was_asked_for():
    asked = tracked()
    asked.estimate()
    assert (
        Track.restore(asked.checkpoint(64)).estimate() == Track.restore(tracked().checkpoint(64)).estimate()
    )
