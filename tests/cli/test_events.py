"""`--events` on `replay` and `run`."""

import json

import pytest
import zmq

from sim.benchmarks.cluster_servers import free_ports
from sim.benchmarks.daemon_process import TrackerProcess, wait_for
from tests.cli.test_replay import replay
from tests.network import network, network_config
from tests.service.conftest import broker, new_broker  # noqa: F401
from tests.service.rig import MqttPeer, send, track_live
from tracker.config.tables import as_toml, stated_tables
from tracker.messages import encode

OUTAGE = [b for b in network(60) if not (b.sensor == "nw" and 15 < b.time < 45)]
EXPECTED = [("track_started", "t0"), ("sensor_silent", "nw"), ("sensor_back", "nw"), ("track_ended", "t0")]


def arguments(folder, stream=OUTAGE):
    (folder / "in.jsonl").write_bytes(b"\n".join(map(encode, stream)))
    (folder / "site.toml").write_text(as_toml(stated_tables(network_config())))
    return folder / "in.jsonl", "--config", folder / "site.toml"


def brief(lines):
    events = list(map(json.loads, lines))
    assert all(each["v"] == 1 and each["message"] and isinstance(each["time"], float) for each in events)
    return [(each["event"], each.get("sensor") or each["track"]) for each in events]


def written(path):
    return brief(path.read_text().splitlines())


@pytest.mark.parametrize("pace", [(), ("--speed", 100)])
def test_a_replay_writes_them(tmp_path, pace):
    assert replay(*arguments(tmp_path), *pace, "--events", tmp_path / "events.log").exit_code == 0
    assert written(tmp_path / "events.log") == EXPECTED


def test_they_change_no_estimate_and_the_log_has_those_of_sensors(tmp_path, caplog):
    plain = replay(*arguments(tmp_path))
    logged = caplog.text
    assert plain.stdout == replay(*arguments(tmp_path), "--events", tmp_path / "events").stdout
    assert "'nw' has been silent" in logged and "has started" not in logged


def test_a_turned_sensor_is_named_with_its_correction(tmp_path, caplog):
    replay(*arguments(tmp_path, network(150, turned={"ne": 12})), "--events", tmp_path / "events")
    events = map(json.loads, (tmp_path / "events").read_text().splitlines())
    corrected = [each for each in events if each["event"] == "sensor_corrected"]
    assert {each["sensor"] for each in corrected} == {"ne"}
    assert corrected[-1]["bias_deg"] == pytest.approx(12, abs=1)
    assert corrected[-1]["message"] in caplog.text


def test_a_track_ends_with_its_last_bearing_and_each_target_starts_and_ends(tmp_path):
    stream = [b for b in network(20, tracks=2) if (b.time < 10) == (b.track == "t0")]
    for flags, names in (((), ("t0", "t1")), (("--associate",), ("t0-1", "t1-1"))):
        replay(*arguments(tmp_path, stream), *flags, "--events", tmp_path / "events")
        expected = [(f"track_{what}", name) for name in names for what in ("started", "ended")]
        assert sorted(found := written(tmp_path / "events")) == sorted(expected)
        assert flags or found == expected


def test_a_journal_gives_them_again(tmp_path):
    track_live(OUTAGE, network_config(), journal=tmp_path / "journal")
    assert replay(tmp_path / "journal", "--events", tmp_path / "events").exit_code == 0
    assert written(tmp_path / "events") == EXPECTED[:-1]  # The track goes on at the next start.


@pytest.mark.parametrize(
    ("target", "cause"),
    [
        ("in.jsonl", "is an input"),
        ("site.toml", "is an input"),
        ("out.jsonl", "of its own"),
        ("cot+udp://127.0.0.1:1", "must start with"),
    ],
)
def test_a_bad_place_is_refused_and_nothing_is_lost(tmp_path, monkeypatch, target, cause):
    monkeypatch.chdir(tmp_path)
    given = arguments(tmp_path)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    result = replay(*given, "--out", "out.jsonl", "--events", target)
    assert result.exit_code == 2 and cause in result.stderr
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


def test_a_replay_publishes_them_on_mqtt_and_fails_if_it_cannot(tmp_path, broker):  # noqa: F811
    with MqttPeer(broker.port, "site/#") as peer:
        assert replay(*arguments(tmp_path), "--events", f"{broker.url}/site").exit_code == 0
        wait_for(lambda: len(peer.messages) == 4, "the events")
    assert brief(each.payload for each in peer.messages) == EXPECTED
    assert [each.topic for each in peer.messages] == [f"site/{name}" for name, _ in EXPECTED]
    broker.stop()
    result = replay(*arguments(tmp_path), "--events", f"{broker.url}/site")
    assert result.exit_code == 1 and "has not taken 4 events" in result.stderr


def test_a_daemon_publishes_them_on_zeromq_and_reports_when_all_are_silent(tmp_path):
    listen, events = (f"tcp://127.0.0.1:{port}" for port in free_ports(2))
    options = ("--listen", listen, "--out", tmp_path / "out.jsonl", "--events", events)
    with zmq.Context() as context, context.socket(zmq.SUB) as reader:
        reader.rcvtimeo = 120_000
        reader.subscribe("sensor_")
        with TrackerProcess("run", *arguments(tmp_path)[1:], *options) as daemon:
            daemon.event("listening")
            reader.connect(events)
            send(listen, network(10))
            frames = [reader.recv_multipart() for _ in range(4)]
            assert daemon.event("sensor_silent")["sensor"] in ("sw", "se", "ne", "nw")
    assert {topic for topic, _ in frames} == {b"sensor_silent"}
    assert {name for _, name in brief(body for _, body in frames)} == {"sw", "se", "ne", "nw"}
