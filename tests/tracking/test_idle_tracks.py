import tempfile
import tracemalloc

import pytest

from tracker import Bearing, track_bearings
from tracker.tracking import idle_tracks

SHORT_TRACKS = [
    Bearing(3 * track + row, 45.0, "a", 0, 0, track=str(track)) for track in range(60) for row in range(3)
]


@pytest.mark.parametrize("given", [list, iter])
def test_finished_tracks_leave_memory_and_no_files(given, monkeypatch, tmp_path):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    if given is iter:
        monkeypatch.setattr(idle_tracks, "MEMORY_BYTES", 2**21)
    list(track_bearings(SHORT_TRACKS[:6]))  # Loading the kernels is not counted.
    tracemalloc.start()
    count = sum(1 for _ in track_bearings(given(SHORT_TRACKS)))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert count == 180 and not list(tmp_path.iterdir())
    assert peak < 20e6  # Each track holds nearly 2 MB.
