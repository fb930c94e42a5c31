"""The files that earlier versions wrote. `write_fixtures.py` says how."""

from pathlib import Path

from tracker import Targets
from tracker.messages import parse_bearing

FOLDER = Path(__file__).parent / "release_1"
FOLDERS = sorted(FOLDER.parent.glob("release_*"))


def read_bearings(path):
    return [parse_bearing(line) for line in path.read_bytes().splitlines()]


def newest_estimates(track):
    return track.estimates() if isinstance(track, Targets) else [track.estimate()]


BEARINGS = read_bearings(FOLDER / "bearings.jsonl")
SEEN, UNSEEN = BEARINGS[:72], BEARINGS[72:]  # By the stored journal and checkpoints.
