import math

import numpy as np
import pytest
from msgspec.structs import replace

from sim.benchmarks.site import healthy_network
from sim.sites import Network, with_faults
from tests.site.finals import corrections, finals_of, learn
from tracker.models.kinds import bearing, elevation
from tracker.models.kinds.shared import Detection
from tracker.site.snapshot import Correction

SIX = Network(sensors=6, white_deg=0.2, drift_deg=0.05, place_deg=0.05, elevations=True)


def learned(network, faults, *span, seed=0):
    bearings, truths = network.simulate(seed)
    return learn(finals_of(with_faults(bearings, faults, *span), truths))


def named(events):
    return {name for each in events for name in each.sensors or [each.sensor]}


@pytest.mark.parametrize(
    ("fault", "within"),
    [
        (Correction(bias_deg=-3), 0.15),
        (Correction(bias_deg=90), 0.15),
        (Correction(bias_elevation_deg=4), 0.15),
        (Correction(clock_offset_s=-4), 0.2),
        (Correction(shift_x=80, shift_y=-50), 6),
    ],
    ids=str,
)
def test_one_fault_is_measured_and_no_other_sensor_is_named(fault, within):
    site, events = learned(SIX, {"s2": fault})
    assert corrections(site) == {"s2": pytest.approx(fault.found(), abs=within)}
    assert named(events) == {"s2"}
    report = site.snapshot.sensors["s2"]
    assert report.status == "corrected" and site.snapshot.sensors["s0"].status == "ok"
    assert all(
        abs(getattr(report.correction, key) - true) < 5 * getattr(report.std, key)
        for key, true in fault.found().items()
    )


def test_every_sensor_may_be_turned():
    turns = dict(zip([f"s{at}" for at in range(6)], [4, -6, 2, 7, -3, 5], strict=True))
    site, _ = learned(SIX, {name: Correction(turn) for name, turn in turns.items()})
    assert corrections(site) == {
        name: {"bias_deg": pytest.approx(turn, abs=0.3)} for name, turn in turns.items()
    }


def test_a_sensor_that_is_knocked_and_then_mended_is_noticed_both_times():
    site, events = learned(SIX._replace(seconds=900), {"s1": Correction(8)}, 300, 600)
    assert named(events) == {"s1"}
    assert events[0].correction.found() == {"bias_deg": pytest.approx(8, abs=0.5)}
    assert not events[-1].correction and not corrections(site)
    assert {(each.status, each.doubt_deg) for each in site.snapshot.sensors.values()} == {("ok", 0)}


def test_three_sensors_and_a_still_target_blame_nobody_and_keep_the_doubt():
    site, [event] = learned(Network(sensors=3, white_deg=0.2, speed=0), {"s1": Correction(8)})
    assert (event.event, event.sensors) == ("sensor_suspect", ("s0", "s1", "s2"))
    assert not corrections(site)
    assert math.hypot(*(each.doubt_deg for each in site.snapshot.sensors.values())) > 8 / 2


def test_a_sensor_whose_error_wanders_is_suspect():
    bearings, truths = SIX._replace(seconds=600).simulate(0)
    bearings[3::6] = [
        replace(each, bearing_deg=each.bearing_deg + 8 * np.sin(each.time / 9)) for each in bearings[3::6]
    ]
    site, events = learn(finals_of(bearings, truths))
    assert named(events) == {"s3"} and "sensor_suspect" in {each.event for each in events}
    assert not corrections(site)


def test_a_ghost_and_a_lost_track_change_nothing():
    bearings, truths = SIX._replace(tracks=4, together=True).simulate(0)
    ghost = with_faults([each for each in bearings if each.track == "target1"], {"s0": Correction(25)})
    lost = finals_of([each for each in bearings if each.track == "target2"], truths, off_m=30_000)
    rest = finals_of(ghost + [each for each in bearings if each.track > "target2"], truths)
    _, events = learn(sorted(lost + rest, key=lambda each: each.time))
    assert not events


def test_healthy_sites_seldom_raise_an_event():
    """At the 5 in 100 that are allowed, more than 3 of 20 would do so once in 60 times."""
    assert sum(bool(learned(healthy_network(seed), {}, seed=seed)[1]) for seed in range(200, 220)) <= 3


def test_the_white_error_is_measured_whatever_the_mounting():
    site, _ = learned(Network(white_deg=0.7, seconds=600), {"s0": Correction(20)})
    # The median of 600 deviations errs by 6%.
    assert [each.white_deg for each in site.snapshot.sensors.values()] == pytest.approx([0.7] * 4, rel=0.2)


@pytest.mark.parametrize("seed", range(12))
def test_nonsense_gives_finite_figures(seed):
    random = np.random.default_rng(seed)
    bearings, truths = Network(sensors=int(random.integers(2, 6)), seconds=100, elevations=True).simulate(
        seed
    )
    spoil = [
        lambda each: replace(each, bearing_deg=random.uniform(0, 360), elevation_deg=random.uniform(-90, 90)),
        lambda each: replace(each, bearing_deg=90.0, elevation_deg=90.0),
        lambda each: replace(each, sensor_x=0.0, sensor_y=0.0),
        lambda each: replace(each, time=float(each.time // 50)),
        lambda each: replace(each, sensor_x=random.uniform(-1e9, 1e9)),
        lambda each: replace(each, sensor=f"s{random.integers(300)}"),
    ][seed % 6]
    with np.errstate(divide="raise", invalid="raise", over="raise"):
        site, _ = learn(finals_of([*map(spoil, bearings)], truths))
    for each in site.snapshot.sensors.values():
        assert np.isfinite([each.doubt_deg, each.white_deg or 0, *each.correction.found().values()]).all()


def test_the_array_forms_agree_with_the_kinds():
    sensor = Detection(x=10.0, y=-20.0, z=5.0, curvature=1 / 6.4e6)
    assert bearing.predict_many(np.array(2990.0), np.array(4020.0)) == pytest.approx(
        bearing.predict(sensor, 3000.0, 4000.0, 0.0)[:3]
    )
    value, *_, by_z = elevation.predict(sensor, 3000.0, 4000.0, 305.0)
    found = elevation.predict_many(np.hypot(2990, 4020), np.array(300.0), sensor.curvature)
    assert found == pytest.approx((value, by_z), rel=2e-4)
