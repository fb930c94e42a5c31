"""What a kill leaves is a prefix of what would have been written, so these tests cut files at many bytes."""

import gzip
import json
import os
import shutil

import pytest

from sim.benchmarks.daemon_process import wait_for
from tests.formats.samples import estimate
from tracker.errors import InputError
from tracker.formats.read.estimates import read_estimates
from tracker.formats.write import open_output, open_writer
from tracker.messages import encode

ESTIMATES = [estimate(float(time), track='a,"\n,1\nb', lat=50.0, lon=float(time)) for time in range(4)]


@pytest.fixture(autouse=True)
def quick_disk(monkeypatch):
    monkeypatch.setattr(os, "fsync", lambda descriptor: None)


def add(path, *estimates):
    with open_writer(path, append=True) as writer:
        for one in estimates:
            writer.write(one)
            writer.flush()


def mapped_times(path):
    features = json.loads(path.read_text())["features"]
    return [each["properties"]["time"] for each in features if each["properties"]["kind"] == "ellipse"]


@pytest.mark.parametrize("zeros", [0, 100], ids=["kill", "power failure"])
@pytest.mark.parametrize("name", ["out.jsonl", "out.jsonl.gz", "out.csv", "out.csv.gz"])
def test_a_file_cut_anywhere_resumes_whole_with_all_that_was_flushed(tmp_path, caplog, name, zeros):
    path, ends = tmp_path / name, [0]
    for batch in ([], ESTIMATES[:1], ESTIMATES[1:2]):
        add(path, *batch)
        ends.append(path.stat().st_size)
    data = path.read_bytes()
    near_ends = {end + step for end in ends for step in range(-10, 14) if 0 <= end + step <= len(data)}
    for cut in near_ends | set(range(0, len(data), 97)):
        path.write_bytes(data[:cut] + bytes(zeros))
        add(path, ESTIMATES[3])
        *kept, last = read_estimates(path)
        assert last == ESTIMATES[3] and kept == ESTIMATES[: len(kept)]
        assert len(kept) >= sum(end <= cut for end in ends[2:])
    assert not caplog.records and os.listdir(tmp_path) == [name]


def test_a_gzip_member_that_the_first_release_left_open_keeps_its_lines(tmp_path):
    path = tmp_path / "out.jsonl.gz"
    with gzip.open(path, "wb") as file:
        file.write(b"".join(encode(one) + b"\n" for one in ESTIMATES[:3] * 100) + b'{"v":1,"tr')
        file.flush()
        killed = path.read_bytes()
    path.write_bytes(killed)
    add(path, ESTIMATES[3])
    lines = gzip.decompress(path.read_bytes()).splitlines()
    assert lines == [encode(one) for one in ESTIMATES[:3] * 100 + ESTIMATES[3:]]


def test_a_killed_map_is_whole_and_resumes_with_all_that_was_flushed(tmp_path):
    (running := tmp_path / "running").mkdir()
    with open_writer(running / "map.geojson", append=True) as writer:
        for one in ESTIMATES[:2]:
            writer.write(one)
        writer.flush()
        killed = shutil.copytree(running, tmp_path / "killed", ignore=shutil.ignore_patterns("unfinished*"))
        wait_for(lambda: mapped_times(running / "map.geojson") == [0, 1], "the map to be drawn")
    assert mapped_times(killed / "map.geojson") in ([], [0, 1])
    with (killed / "map.geojson.fixes").open("ab") as file:
        file.write(b'{"v":1,"track":"a')
    (killed / "unfinished-12345678.map.geojson").write_text("{")
    add(killed / "map.geojson", ESTIMATES[3])
    assert mapped_times(killed / "map.geojson") == [0, 1, 3]
    assert sorted(os.listdir(killed)) == ["map.geojson", "map.geojson.fixes"]
    (killed / "map.geojson").unlink()
    add(killed / "map.geojson", ESTIMATES[2])
    assert mapped_times(killed / "map.geojson") == [2]


def test_a_planar_track_does_not_stop_a_daemons_map(tmp_path, caplog):
    add(tmp_path / "map.geojson", estimate(8.0), estimate(9.0), ESTIMATES[1])
    assert mapped_times(tmp_path / "map.geojson") == [1] and caplog.text.count("leaves out") == 1


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("out.csv", b"time,bearing\n1,2"),
        ("out.csv.gz", gzip.compress(b"time,bearing\n1,2\n")),
        ("out.jsonl", b'{"time": 1, "bearing_deg": 2}\n'),
        ("out.jsonl.gz", b"not gzip"),
        ("out.geojson", b"{}"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_another_kind_of_file_is_not_added_to(tmp_path, name, content):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(InputError, match="choose another name"):
        add(tmp_path / name, ESTIMATES[0])
    assert (tmp_path / name).read_bytes() == content


def test_a_failed_flush_leaves_the_file_as_it_was(tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError(28, "No space left on device")

    add(path := tmp_path / "out.jsonl", ESTIMATES[0])
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match="No space"):
        add(path, ESTIMATES[1])
    assert read_estimates(path) == ESTIMATES[:1]


def test_an_interrupted_run_keeps_both_the_old_file_and_its_own_work(tmp_path, caplog):
    (path := tmp_path / "out.csv").write_text("old")
    with pytest.raises(KeyboardInterrupt), open_writer(path) as writer:
        writer.write(ESTIMATES[0])
        raise KeyboardInterrupt
    (draft,) = tmp_path.glob("unfinished-*.out.csv")
    assert path.read_text() == "old" and read_estimates(draft) == ESTIMATES[:1] and str(draft) in caplog.text


def test_a_replaced_file_keeps_its_mode_and_its_link(tmp_path):
    (path := tmp_path / "out").write_text("old")
    path.chmod(0o640)
    (link := tmp_path / "link").symlink_to(path)
    with open_output(link) as file:
        file.write(b"new")
    assert (path.read_text(), path.stat().st_mode & 0o777, link.is_symlink()) == ("new", 0o640, True)
