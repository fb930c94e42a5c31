"""The files that earlier versions wrote. `write_fixtures.py` says how."""

from pathlib import Path

import pytest

from tracker import Targets
from tracker.messages import parse_bearing

FOLDER = Path(__file__).parent / "release_1"
FOLDERS = sorted(FOLDER.parent.glob("release_*"))

each_release = pytest.mark.parametrize("folder", FOLDERS, ids=lambda folder: folder.name)
each_later_release = pytest.mark.parametrize("folder", FOLDERS[1:], ids=lambda folder: folder.name)


def each_file(pattern):
    paths = [path for folder in FOLDERS for path in sorted(folder.glob(pattern))]
    return pytest.mark.parametrize("path", paths, ids=lambda path: f"{path.parents[1].name}-{path.stem}")


def read_bearings(path):
    return [parse_bearing(line) for line in path.read_bytes().splitlines()]


def newest_estimates(track):
    return track.estimates() if isinstance(track, Targets) else [track.estimate()]


BEARINGS = read_bearings(FOLDER / "bearings.jsonl")
SEEN, UNSEEN = BEARINGS[:72], BEARINGS[72:]  # By the stored journal and checkpoints.
