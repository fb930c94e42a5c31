"""The files that the first release wrote. `write_fixtures.py` says how."""

from pathlib import Path

from tracker.messages import parse_bearing

FOLDER = Path(__file__).parent / "release_1"
BEARINGS = [parse_bearing(line) for line in (FOLDER / "bearings.jsonl").read_bytes().splitlines()]
SEEN, UNSEEN = BEARINGS[:72], BEARINGS[72:]  # By the stored journal and checkpoints.
