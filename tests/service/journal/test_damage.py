"""A damaged journal never replays as if it were whole."""

import shutil

import pytest
from click.testing import CliRunner

from tests.compatibility.release import FOLDER, UNSEEN
from tests.service.rig import bearings, track_live
from tracker import Config, Track
from tracker.cli.main import main
from tracker.errors import InputError, RunError
from tracker.messages import encode
from tracker.service.journal.lines import LineReader
from tracker.service.journal.replay import journal_bearings, replay_journal

STREAM = bearings(12)


@pytest.fixture(scope="module")
def whole(tmp_path_factory):
    folder = tmp_path_factory.mktemp("whole")
    for start in (0, 4, 8):
        track_live(STREAM[start : start + 4], journal=folder)
    return folder


@pytest.fixture
def journal(whole, tmp_path):
    return shutil.copytree(whole, tmp_path / "journal")


@pytest.fixture
def bare(journal):
    """Without checkpoints, so that the lines must vouch for themselves."""
    for path in journal.glob("checkpoint-*"):
        path.unlink()
    return journal


@pytest.fixture
def old(tmp_path):
    return shutil.copytree(FOLDER / "journal", tmp_path / "old")


def segment(folder, number):
    return folder / f"journal-{number:08d}.jsonl"


def halve(data):
    return data[: data.index(b"\n", len(data) // 2) + 1]


def without_a_bearing(data):
    start = data.index(b'{"op":"bearing"')
    return data[:start] + data[data.index(b"\n", start) + 1 :]


def with_another_digit(data):
    at = data.index(b".", data.index(b'"bearing_deg"')) + 1
    return data[:at] + (b"1" if data[at : at + 1] != b"1" else b"2") + data[at + 1 :]


DAMAGE = {
    "emptied": lambda data: b"",
    "halved": halve,
    "halved within a line": lambda data: halve(data)[:-9],
    "a line lost": without_a_bearing,
    "a digit changed": with_another_digit,
    "a block of zeros": lambda data: halve(data) + bytes(64) + data[len(halve(data)) + 64 :],
}


def assert_refused(folder, damaged):
    for options in ([], ["--particles", "256"]):
        result = CliRunner().invoke(main, ["replay", str(folder), *options])
        assert (result.exit_code, damaged.name[:14] in result.stderr) == (2, True), result.stderr


@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_middle_segment_stops_a_replay_and_a_restart_that_needs_it(bare, damage):
    path = segment(bare, 2)
    path.write_bytes(DAMAGE[damage](path.read_bytes()))
    assert_refused(bare, path)
    with pytest.raises(InputError, match=path.name):
        track_live([], journal=bare)


@pytest.mark.parametrize("damage", DAMAGE)
def test_a_checkpoint_vouches_for_the_newest_segment(journal, damage):
    path = segment(journal, 3)
    path.write_bytes(DAMAGE[damage](path.read_bytes()))
    assert_refused(journal, path)


@pytest.mark.parametrize("number", [2, 3])
def test_a_missing_segment_is_named(journal, number):
    segment(journal, number).unlink()
    with pytest.raises(InputError, match=segment(journal, number).name):
        list(replay_journal(journal))


def test_a_restart_does_not_go_on_from_a_checkpoint_beyond_the_lines(journal):
    path = segment(journal, 3)
    path.write_bytes(halve(path.read_bytes()))
    with pytest.raises(InputError, match="cut short"):
        track_live([], journal=journal)


def test_a_changed_byte_or_a_cut_shows_wherever_it_falls(bare):
    path = segment(bare, 2)
    data = path.read_bytes()
    for at in range(0, len(data), 7):
        for damaged in (data[:at], data[:at] + bytes([data[at] ^ 1 + at % 3]) + data[at + 1 :]):
            path.write_bytes(damaged)
            with pytest.raises(InputError):
                list(LineReader(bare, (2, 0), quiet=True))


@pytest.mark.parametrize("left", [b"", b'{"op":"hea'])
def test_a_start_that_died_before_its_header_is_no_damage(journal, left):
    finals = list(map(encode, replay_journal(journal)))
    segment(journal, 4).write_bytes(left)
    finals += map(encode, track_live(bearings(14)[12:], journal=journal)[1].finals)
    assert list(map(encode, replay_journal(journal))) == finals


def test_a_track_that_cannot_follow_fails_the_replay(journal, monkeypatch):
    monkeypatch.setattr(Track, "finish", lambda _: 1 / 0)
    with pytest.raises(RunError, match="the replay is incomplete"):
        list(replay_journal(journal))


@pytest.mark.parametrize("damage", DAMAGE)
def test_version_1_is_checked_against_its_checkpoint(old, damage):
    path = segment(old, 1)
    path.write_bytes(DAMAGE[damage](path.read_bytes()))
    with pytest.raises(InputError, match="is damaged"):
        list(journal_bearings(old))


def test_version_1_says_that_it_has_no_checksums_and_a_restart_seals_its_length(old, caplog):
    track_live(UNSEEN[:2], Config(), journal=old)
    assert "version 1, which has no checksums" in caplog.text
    path = segment(old, 2)
    path.write_bytes(path.read_bytes().rstrip().rpartition(b"\n")[0] + b"\n")
    with pytest.raises(InputError, match="cut short"):
        list(journal_bearings(old))
