"""Unlabelled bearings in, named targets out."""

import math
from collections import defaultdict
from pathlib import Path

import numpy as np
import pytest
from msgspec.structs import replace

from sim.crowd import crowd
from tests.association.test_associator import PLACES, outcomes, seen, stated
from tracker import Bearing, InputError, Targets, config_from_tables, track_bearings
from tracker.association.kernels.records import VX, VY
from tracker.config import config_tables
from tracker.messages import encode
from tracker.models.geodesy import distance, project, unproject

CROSSING = [lambda t: (300 + 10 * t, 200 + 5 * t), lambda t: (700 - 10 * t, 200 + 5 * t)]


def tracked(bearings, config=None, particles=512, **options):
    targets = defaultdict(list)
    for estimate in track_bearings(bearings, config or stated(enabled=True), particles=particles, **options):
        targets[estimate.track].append(estimate)
    return targets


def misses(estimates, path):
    return np.array([math.dist(each.state.planar[:2], path(each.time)) for each in estimates])


def run(source, bearings):
    return [final for bearing in bearings for final in source.observe(bearing)]


def small(config):
    return replace(config, filter=replace(config.filter, particles=512, max_particles=512))


@pytest.mark.parametrize("config", [None, config_from_tables({"association": {"enabled": True}})])
def test_targets_keep_their_names_through_a_crossing(config):
    targets = tracked(list(seen(CROSSING, 40)), config)
    assert sorted(targets) == ["default-1", "default-2"]
    for estimates in targets.values():
        path = min(CROSSING, key=lambda path: misses(estimates[:1], path)[0])
        assert misses(estimates, path)[-15:].max() < 25  # The other target is 200 m away by then.
        assert estimates[0].time < 12
        assert [each.status for each in estimates] == ["confirmed"] * (len(estimates) - 1) + ["ended"]
        assert all(each.source == "default" and 0.5 < each.existence <= 1 for each in estimates)
        assert all(each.mc_var.x > 0 for each in estimates)


def test_a_target_that_leaves_is_ended_and_one_that_comes_gets_a_new_name():
    stays, leaves, comes = (lambda _: (300.0, 500.0)), *CROSSING
    bearings = [each for each in seen([stays, leaves], 30) if each.time < 15]
    bearings += [each for each in seen([stays], 60, seed=1) if 15 <= each.time < 40]
    bearings += [each for each in seen([stays, comes], 60, seed=2) if each.time >= 40]
    spans = sorted((each[0].time, each[-1].time, each[-1].existence) for each in tracked(bearings).values())
    (_, left, existence), (_, stayed, _), (came, _, _) = (
        sorted(spans[:2], key=lambda span: span[1]) + spans[2:]
    )
    assert 15 <= left < 25 and existence == 0 and stayed == 59 and 40 <= came < 47


@pytest.mark.parametrize("together", [True, False])
def test_one_clean_target_is_tracked_nearly_as_well_as_with_labels(together):
    squares = np.zeros(2)
    for seed in range(3):
        world = crowd(seed, tracks=1, clutter=0.0, life_s=math.inf, length=60, together=together)
        (truth,), (found,) = world.truth.values(), tracked(world.bearings, world.config).values()
        labelled = replace(world.config, association=replace(world.config.association, enabled=False))
        for index, estimates in enumerate((found, tracked(world.bearings, labelled)["default"])):
            own = [each for each in estimates if 6 < each.time < 29]
            places = truth.in_frame([each.time for each in own], None)
            squares[index] += np.mean((np.array([each.state.planar[:2] for each in own]) - places) ** 2)
    assert math.sqrt(squares[0] / squares[1]) < 1.2


def test_a_missed_target_coasts_with_a_growing_ellipse():
    bearings = list(seen(CROSSING, 10)) + [each for each in seen(CROSSING[:1], 12, seed=1) if each.time >= 10]
    bearings += [each for each in seen(CROSSING, 15, seed=2) if each.time >= 12]
    coasted = [
        each for estimates in tracked(bearings).values() for each in estimates if "coasting" in each.flags
    ]
    first, second = (each for each in coasted if each.time in (10, 11))
    assert not first.bearings and first.ellipse.major_m < second.ellipse.major_m
    assert misses([first], CROSSING[1])[0] < first.ellipse.major_m


def test_a_coasting_estimate_changes_its_velocity_as_the_associator_does():
    bearings = list(seen(CROSSING, 10)) + [each for each in seen(CROSSING[:1], 12, seed=1) if each.time >= 10]
    (own,) = (own for own in tracked(bearings).values() if own[-1].state.vx < 0)
    last, coasted = (each for each in own if each.time in (9, 10))
    _, found = outcomes(bearings, stated())
    before, after = (min(found[time].confirmed["state"][:, [VX, VY]].tolist()) for time in (9, 10))
    (vx, vy), bands = coasted.state.planar[2:], coasted.bands
    assert "coasting" in coasted.flags and after != before
    assert np.subtract((vx, vy), last.state.planar[2:]) == pytest.approx(np.subtract(after, before))
    assert (coasted.speed, coasted.course_deg) == (math.hypot(vx, vy), math.degrees(math.atan2(vx, vy)) % 360)
    assert np.subtract(bands.vx, vx) == pytest.approx(np.subtract(last.bands.vx, last.state.vx))
    assert bands.course_deg[0] < coasted.course_deg < bands.course_deg[1]


def test_the_seed_moves_an_estimate_by_its_monte_carlo_error_and_never_changes_a_name():
    """With enough particles for many families, since a variance from few is widened on purpose."""
    bearings, config = list(seen(CROSSING, 12)), stated(enabled=True)
    runs = [
        tracked(bearings, replace(config, filter=replace(config.filter, seed=seed)), 4096)
        for seed in range(24)
    ]
    lasts = [targets["default-1"][-1] for targets in runs]
    assert len({tuple(each.bearing_deg for each in last.bearings) for last in lasts}) == 1
    ratio = np.var([last.state.x for last in lasts], ddof=1) / np.mean([last.mc_var.x for last in lasts])
    assert 0.3 < ratio < 2.4  # The 0.05% and 99.95% points of a variance from 24 runs.


def test_more_work_lowers_every_targets_monte_carlo_variance():
    source = Targets(config=stated(enabled=True))
    run(source, seen(CROSSING, 10))
    first = source.estimates()
    assert source.work(100_000) > 0
    later = source.estimates()
    assert len(first) == 2 and not any(each.final for each in later)
    assert all(
        new.mc_var.x < old.mc_var.x and new.particles > old.particles
        for old, new in zip(first, later, strict=True)
    )
    assert source.cloud(50, "default-2").shape == (50, 2) and source.cloud(50, "default-9") is None


def test_a_late_bearing_is_used_and_only_its_target_is_published_again():
    bearings, source = list(seen(CROSSING, 12)), Targets(config=small(stated(enabled=True)))
    late = next(each for each in bearings if each.time == 9)
    run(source, [each for each in bearings if each is not late])
    source.finish()
    finals = source.observe(late) + source.finish()
    assert [(each.time, len(each.bearings)) for each in finals] == [(9, 3), (10, 3), (11, 3)]
    assert all("revised" in each.flags for each in finals) and len({each.track for each in finals}) == 1
    assert source.finish() == []


def test_targets_beyond_the_cap_are_counted_and_the_summary_says_so(caplog):
    assert len(tracked(list(seen(CROSSING, 12)), stated(enabled=True, max_targets=1))) == 1
    assert "no room to publish 1 target. To hold more, use --set association.max_targets=2" in caplog.text


def test_sources_are_kept_apart_and_their_finals_come_in_time_order():
    bearings = [replace(each, track=name) for each in seen(CROSSING, 14) for name in ("east", "west")]
    bearings = [each for each in bearings if each.track == "east" or each.time < 10]
    for given in (bearings, iter(bearings)):
        finals = list(track_bearings(given, stated(enabled=True), particles=256))
        assert [each.time for each in finals] == sorted(each.time for each in finals)
        ended = sorted(each.track for each in finals if each.status == "ended")
        assert ended == ["east-1", "east-2", "west-1", "west-2"]


def test_geographic_targets_share_one_origin():
    centre, bearings = (60.0, 179.995), []
    for each in seen(CROSSING, 14):
        (lat, lon), turn = unproject(centre, *PLACES[each.sensor])
        bearings.append(
            Bearing(each.time, each.bearing_deg + math.degrees(turn), each.sensor, lat=lat, lon=lon)
        )
    area = {"lat": [59.99, 60.02], "lon": [179.98, 180.02]}
    lasts = [each[-1] for each in tracked(bearings, stated(enabled=True, area=area)).values()]
    assert len(lasts) == 2 and lasts[0].origin == lasts[1].origin
    for last in lasts:
        assert (
            min(distance((last.lat, last.lon), unproject(centre, *path(13))[0], True) for path in CROSSING)
            < 15
        )
        assert project(centre, (last.lat, last.lon))[:2] == pytest.approx(last.state.planar[:2], abs=0.1)


def test_linear_arrays_find_a_target_on_either_side():
    config, flips = stated(enabled=True), np.random.default_rng(0)
    config = replace(config, sensors={"default": replace(config.sensor("a"), mirror=True)})
    bearings = [
        replace(each, heading_deg=20.0, bearing_deg=(each.bearing_deg - 20) * flips.choice([-1.0, 1.0]))
        for each in seen(CROSSING[:1], 20)
    ]
    (estimates,) = tracked(bearings, config).values()
    assert misses(estimates, CROSSING[0])[-5:].max() < 20


def test_elevations_give_each_target_its_height():
    world = crowd(1, tracks=2, length=24, elevation=True)
    lasts = [estimates[-1] for estimates in tracked(world.bearings, world.config).values()]
    truths = world.truth_points[-2:]
    assert len(lasts) == 2
    for last in lasts:
        truth = min(truths, key=lambda point: math.hypot(point.x - last.state.x, point.y - last.state.y))
        assert abs(last.state.z - truth.z) < 4 * math.sqrt(last.cov_xyz[2][2]) < 40


@pytest.mark.parametrize("cut", [0, 40, 63])
def test_a_checkpoint_carries_on_exactly(cut):
    bearings, config = list(seen(CROSSING, 15)), small(stated(enabled=True))
    source = Targets("pier", config)
    run(source, bearings[:cut])
    copy = Targets.restore(source.checkpoint(), config)
    assert copy.checkpoint() == source.checkpoint()
    original, resumed = (
        [encode(final) for final in run(each, bearings[cut:]) + each.end()] for each in (source, copy)
    )
    assert original == resumed and original


def test_a_checkpoint_too_thin_for_tracks_still_keeps_the_names():
    bearings, config = list(seen(CROSSING, 16)), small(stated(enabled=True))
    source = Targets("pier", config)
    run(source, bearings[:60])
    source.finish()
    thin = source.checkpoint(16)
    assert len(thin) < 20_000
    original, resumed = (run(each, bearings[60:])[-2:] for each in (source, Targets.restore(thin, config)))
    for first, second in zip(original, resumed, strict=True):
        assert first.track == second.track and math.dist(first.state.planar[:2], second.state.planar[:2]) < 3


def test_a_damaged_checkpoint_is_refused():
    data = Targets().checkpoint()
    for damaged in (b"", data[:-1], data[:4] + b"\x09" + data[5:], b"ATRK" + data[4:]):
        with pytest.raises(InputError, match="checkpoint"):
            Targets.restore(damaged)


def test_a_target_that_coasts_in_three_dimensions_can_be_encoded():
    world = crowd(1, tracks=2, length=12, elevation=True, together=False)
    estimates = [each for own in tracked(world.bearings, world.config).values() for each in own]
    assert any("coasting" in each.flags and each.cov_xyz for each in estimates)
    assert all(b"null" not in encode(each) for each in estimates)


def test_the_example_in_the_docs(capsys):
    page = (Path(__file__).parents[3] / "docs/reference/association.md").read_text(encoding="utf-8")
    exec(page.partition("```python")[2].partition("```")[0], {})
    assert [line.split()[0] for line in capsys.readouterr().out.splitlines()] == ["pier-1", "pier-2"]


def test_the_speed_for_association_stands_in_only_for_a_learned_motion():
    own = {"association": {"speed": 5.0, "decay_s": 10.0}}
    assert Targets(config=config_from_tables(own)).config.motion.speed == 5
    assert Targets(config=config_from_tables(own | {"motion": {"speed": 2.0}})).config.motion.speed == 2


def test_targets_on_a_map_grid_keep_it_and_gain_their_place_on_the_globe():
    world, (east, north) = crowd(1, tracks=2, length=15, life_s=math.inf), (500_000, 5_300_000)
    moved = [replace(b, sensor_x=b.sensor_x + east, sensor_y=b.sensor_y + north) for b in world.bearings]
    tables = config_tables(world.config)
    tables["association"]["area"], tables["input"]["crs"] = None, "EPSG:32621"
    targets = tracked(moved, config_from_tables(tables))
    assert len(targets) == 2
    for *_, last in targets.values():
        ends = (truth.at(np.array([last.time]))[0] + (east, north) for truth in world.truth.values())
        assert min(math.dist(last.state.planar[:2], end) for end in ends) < 2 * last.ellipse.major_m
        assert (last.lat, last.lon) == pytest.approx((47.85, -57.0), abs=0.03)
