import math
from pathlib import Path

import pytest
from msgspec.structs import replace

import tracker
from sim.benchmarks.site import Run, run, tenth_track
from sim.sites import Network, with_faults
from tracker import Config, Track
from tracker.config.sources import as_config
from tracker.formats.read.recording import read_recording
from tracker.formats.read.truth import read_truth
from tracker.messages import encode
from tracker.models.geodesy import unproject
from tracker.site.snapshot import Correction, SensorReport, Snapshot
from tracker.tracking.targets.source import Targets

CASES = Path(__file__).parents[1] / "cases"
[TRUTH] = read_truth(CASES / "site.truth.csv").values()


@pytest.mark.parametrize("settings", [[], ["sensors.default.sigma_deg=1.5"]], ids=["learned", "stated"])
@pytest.mark.parametrize(("case", "sensor", "start"), [("turned", "ne", 200), ("moved", "nw", 500)])
def test_the_faulty_sensor_is_named_and_the_error_comes_back_down(case, sensor, start, settings):
    config = as_config(CASES / "site.toml", settings)
    found = run(list(read_recording(CASES / f"{case}_sensor.csv", config)), config, 2048)
    assert found.named == {sensor}
    assert found.scores(TRUTH, start).median_m < 40 and found.scores(TRUTH).coverage >= 0.85
    learned = found.finals[-1].learned.sensors[sensor]
    if case == "turned":
        assert (learned.bias_deg, learned.shift_x) == (pytest.approx(12, abs=0.5), None)
    else:
        assert math.dist((learned.shift_x, learned.shift_y), (300, 100)) < 40


def test_smoothing_corrects_the_time_before_the_fault_was_found():
    finals = tracker.smooth(CASES / "turned_sensor.csv", CASES / "site.toml", particles=1024)
    assert Run(finals[:200], [], Snapshot()).scores(TRUTH).median_m < 40
    assert finals[10].learned.sensors["ne"].bias_deg == pytest.approx(12, abs=0.5)


@pytest.mark.parametrize("offset_s", [-3.1, 3.1])
def test_a_corrected_clock_loses_no_bearing_and_keeps_the_finals_in_order(offset_s):
    clean, _ = Network(sensors=5, white_deg=0.1).simulate(2)
    found = run(with_faults(clean, {"s3": Correction(clock_offset_s=offset_s)}), particles=512)
    times = [each.time for each in found.finals]
    assert times == sorted(times) and sum(len(each.bearings) for each in found.finals) == len(clean)
    assert found.finals[-1].learned.sensors["s3"].clock_offset_s == pytest.approx(offset_s, abs=0.15)


def test_a_moved_sensor_is_found_on_the_globe():
    def on_globe(each):
        (lat, lon), turn = unproject((60.0, 10.0), each.sensor_x, each.sensor_y)
        degrees = each.bearing_deg + math.degrees(turn)
        return replace(each, sensor_x=None, sensor_y=None, lat=lat, lon=lon, bearing_deg=degrees)

    clean, _ = Network(sensors=5, white_deg=0.1, tracks=2, seconds=150).simulate(2)
    fault = Correction(shift_x=-70, shift_y=40)
    found = run([*map(on_globe, with_faults(clean[:750] + clean[752:], {"s3": fault}))], particles=512)
    assert found.named == {"s3"}
    assert found.snapshot.sensors["s3"].correction.found() == pytest.approx(fault.found(), abs=4)


def test_unlabelled_targets_teach_the_site():
    clean, _ = Network(sensors=5, white_deg=0.1, tracks=2, together=True, seconds=200).simulate(2)
    bearings = [replace(each, track="default") for each in with_faults(clean, {"s3": Correction(1.5)})]
    found = run(bearings, as_config({"association": {"enabled": True}}), 512)
    assert found.named == {"s3"} and len(found.events) == 1
    assert found.finals[-1].learned.sensors["s3"].bias_deg == pytest.approx(1.5, abs=0.15)


def test_the_tenth_track_starts_with_narrow_and_honest_ellipses():
    scores = tenth_track(Config(), range(4), 1024)
    assert scores.width <= 2.8 and scores.coverage >= 0.9


@pytest.mark.parametrize("kind", [Track, Targets])
def test_a_checkpoint_keeps_the_snapshots(kind):
    bearings, _ = Network(seconds=20).simulate(0)
    known = {f"s{at}": SensorReport("ok", 1.0, 0.4) for at in range(4)}
    later = known | {"s0": SensorReport("corrected", 1.0, 0.4, Correction(2.0), doubt_deg=9.0, revision=1)}
    track = kind("target1", {"filter": {"particles": 256}})
    track.take_site(Snapshot(1, sensors=known))
    for each in bearings[:60]:
        track.observe(each)
    track.take_site(Snapshot(2, sensors=later))
    twin = kind.restore(track.checkpoint(), track.config)
    own, its = ([final for each in bearings[60:] for final in one.observe(each)] for one in (track, twin))
    assert encode(own) == encode(its)
    assert (own[0].learned.sensors["s0"].bias_deg, own[-1].learned.sensors["s0"].bias_deg) == (None, 2.0)
