"""Who draws a block changes no result: the kernel, Python, a batch or several threads."""

import math

import pytest
from msgspec.structs import replace

from sim.scenarios import stations
from tracker import Bearing, Config, Load, Track, config_from_tables, track_bearings
from tracker.messages import encode
from tracker.tracking.batch import Batch

SCENARIO = stations(3, together=False, length=70)
CONFIGS = {"textbook": SCENARIO.config, "no config": Config()}


def with_filter(config, **settings):
    return replace(config, filter=replace(config.filter, **settings))


def driven(config, before_estimate=lambda track: None):
    track, estimates = Track(config=config), []
    for bearing in SCENARIO.bearings:
        estimates += track.observe(bearing, Load(3000))
        before_estimate(track)
        estimates.append(track.estimate())
        track.work(2500)
    return encode(estimates)


@pytest.mark.parametrize("engine", ["simcmc", "smc"])
@pytest.mark.parametrize("name", CONFIGS)
def test_a_batch_changes_no_byte(name, engine):
    config = with_filter(CONFIGS[name], engine=engine)
    assert driven(config, lambda track: Batch([track]).run()) == driven(config)


def test_the_step_gives_the_same_bytes_interpreted_as_compiled():
    """Within one tile, since the two cut a larger block differently, and with no looking ahead."""

    def leave_blocks_to_python(track):
        track.window.state.settings.steps_by_blocks = False

    config = with_filter(Config(), max_particles=1024)
    assert driven(config, leave_blocks_to_python) == driven(config)


def test_a_batch_answers_by_itself_with_elevations_too():
    track, scenario = Track(), stations(3, together=False, length=90)
    for count, (bearing, true) in enumerate(zip(scenario.bearings, scenario.truth_points, strict=True)):
        range_m = math.dist((true.x, true.y), (bearing.sensor_x, bearing.sensor_y))
        track.observe(replace(bearing, elevation_deg=math.degrees(math.atan2(30.0, range_m))), Load(256))
        Batch([track]).run()
        answered = track.first_proposals
        track.answer()
        assert count < 80 or track.first_proposals == answered


def test_reading_a_property_draws_no_particles():
    track = Track(config=with_filter(Config(), engine="smc"))
    track.observe(SCENARIO.bearings[0], Load(1000))
    assert (track.resting, track.error, track.first_proposals, track.window.history.count) == (False, 1, 0, 0)
    track.answer()
    assert track.resting and track.error < 1 and track.first_proposals == 1000


@pytest.mark.parametrize("work", [{"particles": 50_000}, {"rate": 1e6}], ids=str)
def test_threads_change_no_byte(work):
    runs = [
        list(track_bearings(SCENARIO.bearings[:24], SCENARIO.config, threads=count, **work))
        for count in (1, 2, 4)
    ]
    assert max(each.particles for each in runs[0]) >= 50_000
    assert encode(runs[0]) == encode(runs[1]) == encode(runs[2])


def test_a_cloud_too_wide_for_float32_starts_again_even_with_restarts_off():
    start = {"restart": False, "range_m": 1e12, "range_factor": 100.0}
    config = config_from_tables({"motion": {"model": "still"}, "start": start})
    first, second = track_bearings([Bearing(time, 45.0, "a", 0.0, 0.0) for time in (0.0, 1.0)], config)
    assert first.ellipse.major_m > 1e10 and "reacquired" in second.flags
