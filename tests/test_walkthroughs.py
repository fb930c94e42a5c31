"""Every walkthrough in docs/guides/walkthroughs.md runs as written, and ends where it says."""

import csv
import math
import re
import sys
from xml.etree import ElementTree

from geographiclib.geodesic import Geodesic

from sim.benchmarks.daemon_process import wait_for
from tests.service.conftest import broker, new_broker  # noqa: F401
from tests.service.rig import MqttPeer
from tests.service.transports.kraken_server import KrakenServer
from tests.walkthrough import SECTIONS, Walkthrough
from tracker.formats.read.estimates import read_estimates

# Where the hares of docs/examples/hares.csv were put, in the order of their fixes.
HARES = [(561211, 5361388), (561937, 5361144), (561141, 5361388), (561840, 5361011), (561085, 5361457)]
FOX = (52.2121, 5.9312)  # Where the transmitter of docs/examples/hunt.csv was put.


def test_every_walkthrough_has_a_test():
    for title in SECTIONS:
        assert "test_" + re.sub(r"\W+", "_", title.lower()) in globals()


def test_a_wildlife_biologist(tmp_path):
    with Walkthrough("A wildlife biologist", tmp_path) as steps:
        printed = steps.run_rest()
    assert "Warning" not in "".join(printed)
    *fixes, lone = csv.DictReader((tmp_path / "fixes.csv").read_text().splitlines())
    for fix, place in zip(fixes, HARES, strict=True):
        assert math.dist((float(fix["x"]), float(fix["y"])), place) < float(fix["minor_m"])
        assert 48.39 < float(fix["lat"]) < 48.41 and not fix["flags"]
    assert "one_bearing" in lone["flags"] and float(lone["major_m"]) > 1000
    assert len(ElementTree.parse(tmp_path / "fixes.kml").findall(".//{*}Point")) == 6


def test_a_radio_hunter(tmp_path):
    with KrakenServer() as receiver:
        ports = {"kraken://krakensdr.local": receiver.url, "127.0.0.1:8080": "127.0.0.1:0"}
        with Walkthrough("A radio hunter", tmp_path, ports) as steps:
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


def test_someone_with_bluetooth_anchors(tmp_path, broker):  # noqa: F811
    swaps = {
        "1883": broker.port,
        "127.0.0.1:8080": "127.0.0.1:0",
        "python pretend": f"{sys.executable} pretend",
    }
    with (
        Walkthrough("Someone with Bluetooth anchors", tmp_path / "work", swaps) as steps,
        MqttPeer(broker.port, "positions/badge-7") as peer,
    ):
        log = steps.start()
        wait_for(lambda: "for input" in log.read_text(), "the subscription")
        steps.run()
        wait_for(lambda: len(peer.finals) == 20, "the estimates")
    last = read_estimates(tmp_path / "work" / "tags.csv")[-1]
    assert last.track == "badge-7"
    assert math.dist((last.state.x, last.state.y), (3, 5.5)) < min(0.3, last.ellipse.minor_m)
