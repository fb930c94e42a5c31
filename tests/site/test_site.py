from concurrent.futures import ThreadPoolExecutor

import pytest
from msgspec.structs import replace

from sim.sites import Network, with_faults
from tests.site.finals import corrections, finals_of, learn
from tracker import Bearing, Config, InputError, config_from_tables
from tracker.models.geodesy import project
from tracker.site.site import MOST_KEPT, MOST_OPEN, Site
from tracker.site.snapshot import Correction, SensorReport, Snapshot

TURNED = {"s1": {"bias_deg": pytest.approx(6, abs=0.3)}}


def turned(**changes):
    bearings, truths = Network(**{"sensors": 5, "white_deg": 0.3} | changes).simulate(1)
    return finals_of(with_faults(bearings, {"s1": Correction(6)}), truths)


def test_a_restored_site_goes_on_to_the_same_bytes():
    finals = turned()
    site, _ = learn(finals[:700])
    twin = Site.restore(site.checkpoint(), Config())
    assert learn(finals[700:], twin)[0].checkpoint() == learn(finals[700:], site)[0].checkpoint()
    assert corrections(twin) == TURNED


def test_a_correction_that_the_config_now_states_is_not_made_twice():
    site, _ = learn(turned())
    config = config_from_tables(site.snapshot.as_tables(Config()))
    assert config.sensor("s1").bias_deg == pytest.approx(6, abs=0.3)
    restored = Site.restore(site.checkpoint(), config)
    restored.take(restored.problem().solve())
    assert not corrections(restored)


def test_a_damaged_or_newer_record_is_refused():
    data = learn(turned(seconds=20))[0].checkpoint()
    for bad, words in [(data[:-1], "checksum"), (data[:4] + b"\x09" + data[5:], "format 9"), (b"", "not a")]:
        with pytest.raises(InputError, match=words):
            Site.restore(bad, Config())


def test_a_problem_is_frozen_and_its_solution_is_the_same_on_any_thread():
    finals = turned()
    site, _ = learn(finals[:600])
    problem = site.problem()
    first = problem.solve()
    learn(finals[600:], site)
    with ThreadPoolExecutor(2) as pool:
        assert [*pool.map(type(problem).solve, [problem] * 2)] == [first] * 2


def test_a_site_that_saw_no_track_learns_from_what_another_shares():
    other = Site(Config())
    other.pool(learn(turned())[0].shared())
    assert other.is_due and other.shared() is None
    other.take(other.problem().solve())
    assert corrections(other) == TURNED


def test_it_learns_from_a_crowd_in_bounded_memory():
    site, _ = learn(turned(tracks=100, together=True, seconds=100))
    assert len(site.problem().stretches) <= MOST_KEPT + MOST_OPEN
    assert corrections(site) == TURNED


def test_tracks_that_have_ended_make_way():
    finals = turned()
    brief = [replace(each, track=f"brief{at}") for at, each in enumerate(finals[:MOST_OPEN])]
    assert corrections(learn(brief + finals)[0]) == TURNED


@pytest.mark.parametrize(
    "tables", [{"site": {"learn": False}}, {"sensors": {"default": {"noise": "gaussian"}}, "prior": {}}]
)
def test_it_is_off_when_asked_and_in_the_textbook_model(tables):
    site, _ = learn(turned(), Site(config_from_tables(tables)))
    assert not site.snapshot.sensors


def test_a_correction_has_the_signs_of_the_settings_and_adds_its_shift():
    report = SensorReport(correction=Correction(12, 1.5, 30, -40, 2), place=(100.0, 200.0))
    snapshot = Snapshot(1, sensors={"a": report})
    assert snapshot.corrected(Bearing(10.0, 5.0, "a", elevation_deg=3.0)) == Bearing(
        8.5, 353.0, "a", 130.0, 160.0, elevation_deg=1.0
    )
    moved = snapshot.corrected(Bearing(10.0, 5.0, "a", lat=50.0, lon=8.0))
    assert project((50.0, 8.0), (moved.lat, moved.lon))[:2] == pytest.approx((30, -40))
    stated = config_from_tables({"sensors": {"a": {"bias_deg": 1}}})
    assert snapshot.as_tables(stated)["sensors"]["a"] == {
        "bias_deg": 13, "clock_offset_s": 1.5, "bias_elevation_deg": 2, "x": 130, "y": 160,
    }  # fmt: skip
