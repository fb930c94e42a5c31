import pytest

from tests.views.scripted import estimate
from tracker.views import series


def test_the_course_and_its_band_pass_north_without_a_jump():
    estimates = [estimate(time, course_deg=angle) for time, angle in enumerate([359.0, 1.0, 358.0, 20.0])]
    [rows] = series.course(series.stretches(estimates))
    assert [row.value - rows[0].value for row in rows] == [0, 2, -1, 21]
    assert rows[0].value % 360 == 359
    assert [(row.low, row.high) for row in rows] == [(row.value - 10, row.value + 10) for row in rows]


def test_an_unknown_course_does_not_wind_up():
    spinning = [estimate(time, course_deg=100.0 * time % 360, course_band_deg=170) for time in range(100)]
    values = [row.value for part in series.course([spinning]) for row in part]
    assert max(values) - min(values) < 360


def test_a_target_that_circles_stays_on_one_turn_of_the_axis():
    parts = series.course([[estimate(time, course_deg=10.0 * time % 360) for time in range(108)]])
    assert len(parts) == 4
    assert all(abs(row.value - row.near) <= 180 for part in parts for row in part)


def test_a_silence_or_a_new_start_breaks_the_line():
    times = (0, 1, 2, 6, 100, 101, 103, 104)
    parts = series.stretches([estimate(time, flags=["reacquired"] * (time == 103)) for time in times])
    assert [[one.time for one in part] for part in parts] == [[0, 1, 2, 6], [100, 101], [103, 104]]


def test_a_correction_is_not_a_path():
    steps = [estimate(0, x=0), estimate(1, x=20), estimate(2, x=500), estimate(22, x=600)]
    assert [len(leg) for leg in series.legs([steps])] == [2, 2]


def test_one_vast_band_does_not_set_the_scale():
    rows = [series.Row(0, 50, -9000, 9000, 0), series.Row(1, 0, -1, 1, 0), series.Row(2, 0, -2, 1, 0)]
    assert series.extent(rows) == (-2, 50)


def test_slow_regular_bearings_are_no_silence():
    assert len(series.stretches([estimate(3600 * hour) for hour in range(5)])) == 1


def test_monte_carlo_error_of_speed_and_course():
    parts = [[estimate(0)]]
    assert series.speed(parts)[0][0].error == pytest.approx(0.01)
    assert series.course(parts)[0][0].error == pytest.approx(0.01 / 5 * 57.2958, rel=1e-4)


def test_only_the_bank_has_a_fallback():
    engines = ["simcmc", "smc", "smc", "simcmc", "sqmc"]
    mixed = [estimate(time, engine=name) for time, name in enumerate(engines)]
    assert series.fallbacks([mixed]) == [(1, 2), (4, 4)]
    assert series.fallbacks([[estimate(7, engine="smc", reason="backlog")]]) == [(7, 7)]
    assert series.fallbacks([[estimate(time, engine="smc") for time in range(3)]]) == []
