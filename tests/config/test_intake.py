"""`clock_offset_s` and `enabled` hold on every way in, and the offset is subtracted once."""

import math
from pathlib import Path

import pytest
from msgspec.structs import asdict, replace

import tracker
from tests.network import network, network_config
from tracker.messages import encode

LATE_CLOCK = Path(__file__).parents[1] / "cases" / "late_clock.csv"
OFFSETS = {"ne": 2.2, "sw": -7.0}
CONFIG = network_config({name: {"clock_offset_s": offset} for name, offset in OFFSETS.items()})
TRUE = network(12)
STATED = sorted((replace(b, time=b.time + OFFSETS.get(b.sensor, 0.0)) for b in TRUE), key=lambda b: b.time)
ROWS = list(map(asdict, STATED))


def encoded(estimates):
    return list(map(encode, estimates))


def test_a_late_clock_is_corrected():
    last = list(tracker.track_bearings(LATE_CLOCK, settings=["sensors.east.clock_offset_s=2.2"]))[-1]
    assert last.time == 59
    assert math.dist((last.state.x, last.state.y), (2040, 2000)) < 30


@pytest.mark.parametrize(
    "given",
    [
        lambda: ROWS,
        lambda: STATED,
        lambda: iter(STATED),
        lambda: tracker.read_recording(ROWS),
        lambda: tracker.read_recording(ROWS, CONFIG),
        lambda: tracker.read_recording(ROWS, settings=["sensors.se.clock_offset_s=100"]),
        lambda: list(tracker.read_recording(ROWS, CONFIG)),
    ],
)
def test_every_kind_of_input_gives_the_bytes_of_true_clocks(given):
    assert encoded(tracker.track_bearings(given(), CONFIG)) == encoded(
        tracker.track_bearings(TRUE, network_config())
    )


def test_so_do_smoothing_locating_and_unlabelled_targets():
    assert encoded(tracker.smooth(STATED, CONFIG)) == encoded(tracker.smooth(TRUE, network_config()))
    assert encoded(tracker.locate(STATED, CONFIG)) == encoded(tracker.locate(TRUE, network_config()))
    settings = ["association.enabled=true"]
    found = encoded(tracker.track_bearings(STATED, CONFIG, settings=settings))
    assert found and found == encoded(tracker.track_bearings(TRUE, network_config(), settings=settings))


@pytest.mark.parametrize("kind", [tracker.Track, tracker.Targets])
def test_a_track_subtracts_it_and_leaves_out_a_disabled_sensor(kind):
    track = kind("t0", network_config({"ne": {"clock_offset_s": 2.2}, "se": {"enabled": False}}))
    track.observe(tracker.Bearing(3.2, 225.0, "ne"))
    track.observe(tracker.Bearing(9.0, 315.0, "se"))
    assert track.time == 1.0


def test_poses_move_with_their_sensors_clock():
    rows = [{"time": 100 + t, "sensor": "a", "sensor_x": 10 * t, "sensor_y": 0} for t in (0, 2)]
    rows.append({"time": 101, "sensor": "a", "bearing_deg": 5})
    (bearing,) = tracker.read_recording(rows, settings=["sensors.a.clock_offset_s=100"])
    assert (bearing.time, bearing.sensor_x) == (1, 10)


@pytest.mark.parametrize("given", [list(map(asdict, TRUE)), TRUE, tracker.read_recording(TRUE)])
def test_a_disabled_sensor_is_counted_and_is_no_fault(given, caplog):
    found = encoded(tracker.track_bearings(given, network_config({"ne": {"enabled": False}}), strict=True))
    assert found == encoded(tracker.track_bearings([b for b in TRUE if b.sensor != "ne"], network_config()))
    assert "12 disabled" in caplog.text and "sensors.ne.enabled=false" in caplog.text
