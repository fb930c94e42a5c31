"""The pages of docs/guides run as written, and end where they say."""

import csv
import math
import sys
from xml.etree import ElementTree

import pytest
from geographiclib.geodesic import Geodesic

from sim.benchmarks.cluster_servers import free_ports
from sim.benchmarks.daemon_process import wait_for
from tests.service.conftest import broker, new_broker  # noqa: F401
from tests.service.rig import MqttPeer
from tests.service.transports.kraken_server import KrakenServer
from tests.walkthrough import GUIDES, Walkthrough
from tracker import load_config, score
from tracker.formats.read.estimates import read_estimates

# Where the hares of docs/examples/hares.csv were put, in the order of their fixes.
HARES = [(561211, 5361388), (561937, 5361144), (561141, 5361388), (561840, 5361011), (561085, 5361457)]
FOX = (52.2121, 5.9312)  # Where the transmitter of docs/examples/hunt.csv was put.


def test_every_guide_has_a_test():
    for guide in GUIDES.keys() - {"cluster", "height"}:  # These need three servers, and a file of one's own.
        assert "test_" + guide.replace("-", "_") in globals()


def test_recording(tmp_path):
    with Walkthrough("recording", tmp_path) as steps:
        assert "Warning" not in "".join(steps.run_rest())
    assert (tmp_path / "report.png").read_bytes().startswith(b"\x89PNG")
    live, hindsight = (
        score(tmp_path / name, tmp_path / "harbour.truth.csv") for name in ("estimates.jsonl", "smoothed.csv")
    )
    assert hindsight.median_m < live.median_m


def test_many_targets(tmp_path):
    with Walkthrough("many-targets", tmp_path) as steps:
        assert "GOSPA" in steps.run_rest()[-1]
    last = {each.track: each.status for each in read_estimates(tmp_path / "targets.jsonl")}
    assert last["default-3"] == "ended" and len(last) >= 5


def test_live(tmp_path):
    swaps = {"tcp://127.0.0.1:5555": "ipc://bearings.socket", "127.0.0.1:8080": "127.0.0.1:0"}
    out = tmp_path / "estimates.csv"

    def rows():
        return csv.DictReader(out.read_text().rpartition("\n")[0].splitlines())  # Whole lines only.

    with Walkthrough("live", tmp_path, swaps) as steps:
        steps.start()
        steps.run()
        wait_for(lambda: (tmp_path / "bearings.socket").exists() and out.exists(), "the daemon")
        steps.run()
        wait_for(lambda: len({row["time"] for row in rows()}) == 20, "the estimates")
        steps.stop()
        steps.run()
    published, again = (
        {each.time: each.state for each in read_estimates(file) if each.final}
        for file in (out, tmp_path / "again.csv")
    )
    assert len(again) == 20 and again == published


def test_commissioning(tmp_path):
    (port,) = free_ports(1)
    swaps = {"tcp://127.0.0.1:5555": "ipc://bearings.socket", "127.0.0.1:8080": f"127.0.0.1:{port}"}
    with Walkthrough("commissioning", tmp_path, swaps) as steps:
        steps.run()
        log = steps.start()
        wait_for(lambda: "Listening on" in log.read_text(), "the daemon")
        steps.run()
        wait_for(lambda: "sensor_corrected" in (tmp_path / "events.jsonl").read_text(), "the correction")
        assert "Warning" not in "".join(steps.run_rest())
    found = load_config(tmp_path / "found.toml").sensors
    assert {name: own.bias_deg for name, own in found.items() if own.bias_deg} == {
        "ne": pytest.approx(12, abs=1)
    }


def test_wildlife(tmp_path):
    with Walkthrough("wildlife", tmp_path) as steps:
        printed = steps.run_rest()
    assert "Warning" not in "".join(printed)
    *fixes, lone = csv.DictReader((tmp_path / "fixes.csv").read_text().splitlines())
    for fix, place in zip(fixes, HARES, strict=True):
        assert math.dist((float(fix["x"]), float(fix["y"])), place) < float(fix["minor_m"])
        assert 48.39 < float(fix["lat"]) < 48.41 and not fix["flags"]
    assert "one_bearing" in lone["flags"] and float(lone["major_m"]) > 1000
    assert len(ElementTree.parse(tmp_path / "fixes.kml").findall(".//{*}Point")) == 6


def test_radio_hunting(tmp_path):
    with KrakenServer() as receiver:
        ports = {"kraken://krakensdr.local": receiver.url, "127.0.0.1:8080": "127.0.0.1:0"}
        with Walkthrough("radio-hunting", tmp_path, ports) as steps:
            steps.run()
            assert "Warning" not in steps.run()
            log = steps.start()
            wait_for(lambda: "Connected to kraken" in log.read_text(), "the daemon")
            receiver.show(*(tmp_path / "hunt.csv").read_text().splitlines(keepends=True))
            wait_for(lambda: receiver.is_read, "the drive")
            steps.stop()
            steps.run()
    assert "bearings used 22, refused 8" in log.read_text()
    lon, lat = ElementTree.parse(tmp_path / "hunt.kml").findtext(".//{*}Point/{*}coordinates").split(",")[:2]
    waypoint = ElementTree.parse(tmp_path / "live.gpx").find("{*}wpt")
    last = read_estimates(tmp_path / "again.csv")[-1]
    for place in ((lat, lon), (waypoint.get("lat"), waypoint.get("lon")), (last.lat, last.lon)):
        assert Geodesic.WGS84.Inverse(*map(float, place), *FOX)["s12"] < last.ellipse.minor_m < 300


def test_bluetooth(tmp_path, broker):  # noqa: F811
    swaps = {
        "1883": broker.port,
        "127.0.0.1:8080": "127.0.0.1:0",
        "python pretend": f"{sys.executable} pretend",
    }
    with (
        Walkthrough("bluetooth", tmp_path / "work", swaps) as steps,
        MqttPeer(broker.port, "positions/badge-7") as peer,
    ):
        log = steps.start()
        wait_for(lambda: "for input" in log.read_text(), "the subscription")
        steps.run()
        wait_for(lambda: len(peer.finals) == 20, "the estimates")
    last = read_estimates(tmp_path / "work" / "tags.csv")[-1]
    assert last.track == "badge-7"
    assert math.dist((last.state.x, last.state.y), (3, 5.5)) < min(0.3, last.ellipse.minor_m)
