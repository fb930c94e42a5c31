import json
import math
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from msgspec.structs import replace

from sim.scenarios import stations
from tests.filters.replicates import assert_centred_on
from tests.models.plain import states, tracked
from tracker import Bearing, BearingError, Config, InputError, Load, Track, config_from_tables, track_bearings
from tracker.messages import encode

SCENARIO = stations(2, together=False, length=40)
USUAL = Load(6000)


def configured(base=SCENARIO.config, **filter_settings):
    return replace(base, filter=replace(base.filter, **filter_settings))


def drive(track, bearings, work=6000, load=USUAL):
    finals = []
    for bearing in bearings:
        finals += track.observe(bearing, load)
        track.work(work)
    return finals + track.finish()


def test_estimates_improve_until_the_precision_is_met():
    track = Track(config=configured(precision=0.008))
    track.observe(SCENARIO.bearings[0])
    first = track.estimate()
    assert not first.final and not track.resting
    assert track.work(math.inf) > 0 and track.resting and track.error <= 0.008
    [final] = track.finish()
    assert final.final and first.particles < final.particles < 262_144 and final.mc_var.x < first.mc_var.x
    assert track.finish() == [] and track.work(1000) == 0


def test_without_a_precision_it_rests_at_max_particles():
    track = Track(config=configured(precision=0.0, max_particles=30_001))
    assert {final.particles for final in drive(track, SCENARIO.bearings[:3], math.inf)} == {30_001}


def test_times_1_2_4_3_give_the_answer_of_1_2_3_4():
    bearings = SCENARIO.bearings[:4]
    late, gaps = [bearings[index] for index in (0, 1, 3, 2)], []
    for seed in range(20):
        ordered, revised = (
            drive(Track(config=configured(seed=seed)), each, 20_000) for each in (bearings, late)
        )
        gaps.append(states(revised) - states(ordered))
        assert [final.time for final in revised] == [bearing.time for bearing in bearings]
    assert_centred_on(0, gaps, resolution=0.3)


def test_a_late_bearing_republishes_what_it_changes_and_an_older_one_is_refused():
    track, bearings = Track(config=configured(window=4)), SCENARIO.bearings
    drive(track, bearings[:18] + bearings[19:21])
    again = drive(track, [bearings[18]])
    assert [(each.time, "revised" in each.flags) for each in again] == [
        (bearings[i].time, i > 18) for i in (18, 19, 20)
    ]
    before = track.checkpoint()
    with pytest.raises(BearingError) as refusal:
        track.observe(bearings[10])
    assert refusal.value.cause == "too_late" and track.checkpoint() == before


@settings(max_examples=25)
@given(
    st.integers(0, 2**32),
    st.sampled_from(["simcmc", "smc", "sqmc"]),
    st.sampled_from(["auto", 3]),
    st.booleans(),
)
def test_peeking_threads_and_a_checkpoint_never_change_a_result(seed, engine, lag, geographic):
    random = np.random.default_rng(seed)
    config = configured(
        Config(), engine=engine, variance_lag=lag, window=int(random.integers(1, 6)), max_particles=3000
    )
    bearings = [
        replace(each, time=float(index // 2 + random.integers(3)))
        for index, each in enumerate(SCENARIO.bearings[:24])
    ]
    if geographic:
        bearings = [
            replace(each, sensor_x=None, sensor_y=None, lat=60 + each.sensor_y / 1e5, lon=each.sensor_x / 5e4)
            for each in bearings
        ]
    plain, busy = Track("t", config), Track("t", config, threads=2)
    for bearing in bearings:
        load, work = (
            Load(int(random.choice([300, 2000])), int(random.choice([0, 0, 3]))),
            int(random.choice([0, 0, 1500])),
        )
        if bearing.time < plain.oldest_time:
            continue
        assert plain.observe(bearing, load) == busy.observe(bearing, load)
        busy.estimate(), busy.cloud(5)
        if random.random() < 0.3:
            busy = Track.restore(busy.checkpoint(), config)
        done = plain.work(work)
        first = busy.work(min(done, 1))
        assert first + busy.work(done - first) == done
    assert encode(plain.finish()) == encode(busy.finish())


def test_a_thinned_checkpoint_is_small_and_carries_on():
    track = Track(config=SCENARIO.config)
    drive(track, SCENARIO.bearings[:20], 50_000, Load(50_000))
    thin = track.checkpoint(1000)
    assert len(thin) < len(track.checkpoint()) / 10
    [whole], [resumed] = (
        drive(each, SCENARIO.bearings[20:21]) for each in (track, Track.restore(thin, SCENARIO.config))
    )
    assert abs(whole.state.x - resumed.state.x) < 4 * math.sqrt(whole.mc_var.x + resumed.mc_var.x)


def test_a_checkpoint_opens_under_another_motion_model():
    track = Track(config=SCENARIO.config)
    last = drive(track, SCENARIO.bearings[:20])[-1]
    estimate = Track.restore(track.checkpoint(), Config()).estimate()
    assert estimate.time == last.time and abs(estimate.state.y - last.state.y) < estimate.ellipse.major_m


def test_a_checkpoint_of_format_1_opens():
    track = Track.restore((Path(__file__).parent / "format_1.checkpoint").read_bytes())
    [final] = drive(track, [Bearing(3.0, 315.0, "b", 100.0, 0.0)])
    assert track.name == "kept" and len(final.levels) == 4
    assert math.hypot(final.state.x - 50, final.state.y - 50) < 15


@pytest.mark.parametrize(
    "damage", [lambda data: data[:-1], lambda data: data[:99] + b"\xff\x00" + data[101:], lambda data: b""]
)
def test_a_damaged_checkpoint_is_refused(damage):
    track = Track()
    drive(track, SCENARIO.bearings[:2], 0)
    with pytest.raises(InputError, match="checkpoint"):
        Track.restore(damage(track.checkpoint()))


@pytest.mark.parametrize("lag", ["auto", 5])
def test_memory_is_flat_and_follows_the_limit(lag):
    track, sizes = Track(config=configured(Config(), variance_lag=lag, precision=0.0, max_particles=8000)), []
    for bearing in stations(0, length=150).bearings:
        drive(track, [bearing], math.inf)
        sizes.append(track.memory_bytes)
    assert max(sizes[150:]) <= max(sizes[:150]) <= 1.2 * 8000 * track.bytes_per_particle
    track.limit(1000)
    assert track.memory_bytes <= 1.2 * 1000 * track.bytes_per_particle
    assert drive(track, [replace(bearing, time=bearing.time + 1)], math.inf)[-1].particles == 1000


@settings(max_examples=150)
@given(
    st.lists(
        st.tuples(
            st.sampled_from([0, 1e-9, 1e-3, 1, 1e4, 1e11]),
            st.floats(-720, 720),
            st.sampled_from([0, 1e-6, 50, 1e9]),
            st.sampled_from([None, 1e-4, 180]),
        ),
        min_size=1,
        max_size=12,
    ),
    st.sampled_from(["still", "constant_velocity", "decaying_velocity", "manoeuvring"]),
    st.sampled_from([{}, {"prior": {}, "sensors": {"default": {"noise": "gaussian"}}}]),
    st.sampled_from(["simcmc", "sqmc"]),
    st.sampled_from([1, 300]),
)
def test_no_field_is_ever_undefined(rows, model, tables, engine, particles):
    times = np.cumsum([row[0] for row in rows]).tolist()
    bearings = [
        Bearing(time, angle, str(x), x, 0.0, sigma_deg=sigma)
        for time, (_, angle, x, sigma) in zip(times, rows, strict=True)
    ]
    for estimate in tracked(
        bearings, tables | {"motion": {"model": model}}, engine=engine, particles=particles
    ):
        assert b"null" not in encode(estimate)
        assert min(json.loads(encode(estimate))["mc_var"].values()) >= 0


def test_replay_gives_one_final_for_each_track_and_time_in_order_and_the_same_bytes_twice():
    scenario = stations(1, tracks=3, length=15)
    quiet = [replace(scenario.bearings[0], track="quiet"), *scenario.bearings]
    for work in ({"particles": 1000}, {"rate": 3000}):
        first, second = (list(track_bearings(quiet, scenario.config, **work)) for _ in range(2))
        assert encode(first) == encode(second) and all(each.final for each in first)
        assert sorted((each.time, each.track) for each in first) == sorted(
            {(each.time, each.track) for each in quiet}
        )
        assert [each.time for each in first] == sorted(each.time for each in first)


def test_a_virtual_processor_keeps_to_its_rate_and_cannot_see_ahead():
    bearings, config = stations(0, length=60).bearings, SCENARIO.config
    whole, cut = (list(track_bearings(each, config, rate=8000)) for each in (bearings, bearings[:60]))
    assert whole[:29] == cut[:29]
    made = sum(each.levels[0] for each in whole[7:]) + sum(whole[-1].levels[1:])
    assert 0.9 < made / (8000 * (whole[-1].time + 1)) < 1.05


def test_replay_refuses_bearings_out_of_order():
    config = config_from_tables({"sensors": {"default": {"x": 0, "y": 0}}})
    with pytest.raises(BearingError, match="sort the bearings"):
        list(track_bearings([Bearing(2, 0), Bearing(1, 0)], config, particles=16))
