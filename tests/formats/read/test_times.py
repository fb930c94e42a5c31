from datetime import UTC, datetime

import pytest

from tracker.errors import ConfigError, InputError

MOMENT = datetime(2024, 1, 31, 15, 4, 5, tzinfo=UTC).timestamp()


def times(read, *cells, header="time", **settings):
    text = f"{header};bearing\n" + "".join(f"{cell};{index}\n" for index, cell in enumerate(cells))
    return [b.time for b in sorted(read(text, strict=True, **settings), key=lambda b: b.bearing_deg)]


@pytest.mark.parametrize(
    "cell",
    [
        *("2024-01-31T15:04:05Z", "2024-01-31 15:04:05", "2024-01-31T20:34:05+05:30", "20240131T150405Z"),
        *("2024-01-31 10:04:05 -0500", "2024/01/31 15:04:05 UTC", "20240131150405", "31/01/2024 15:04:05"),
        *("1/31/24 3:04:05 PM", "31.01.2024 15:04:05,0", "31 Jan 2024 15:04:05", "31-JAN-24 15:04:05"),
        *("January 31, 2024 3:04:05 pm", "Wed, 31 Jan 2024 15:04:05 GMT", "1706713445", "1706713445000"),
        *("1706713445000000", "1706713445000000000", "1.706713445e12"),
    ],
)
def test_spellings_of_one_moment(read, cell):
    assert times(read, cell) == [MOMENT]


@pytest.mark.parametrize(
    ("header", "cell", "extra_s"),
    [
        ("Date;Time", "2024-01-31;15:04:05", 0),
        ("Time;Date", "150405;20240131", 0),
        ("Date;Time", "2024-01-31 00:00:00;1504", -5),
        ("UTC;UTCMilliseconds", "1/31/2024 15:04:05;50", 0.05),
        ("year;month;day;hour;minute;second", "2024;1;31;15;4;5.5", 0.5),
        ("Date", "45322.62783564815", 0),
        ("Date;Time", "45322;15:04:05", 0),
        ("Date;Time", "45322;0,627835648", 0),
        ("time_ms", "1500", 1.5 - MOMENT),
    ],
)
def test_times_over_several_columns_or_with_a_unit(read, header, cell, extra_s):
    assert times(read, cell, header=header) == pytest.approx([MOMENT + extra_s], abs=1e-6, rel=0)


def test_an_ambiguous_date_asks_unless_another_row_settles_it(read):
    with pytest.raises(InputError, match=r"line 2: the date '10/1/2014'.*date_order"):
        times(read, "10/1/2014")
    october = datetime(2014, 10, 1, tzinfo=UTC).timestamp()
    assert times(read, "10/1/2014", date_order="mdy") == [october]
    assert times(read, "10/1/2014", "10/13/2014")[0] == october
    assert times(read, "1/10/2014", "13/10/2014")[0] == october
    assert times(read, "14-10-01", date_order="ymd") == [october]
    assert times(read, "10/10/14") == [october + 9 * 86_400]
    with pytest.raises(InputError, match="in another order than"):
        times(read, "10/13/2014", "13/10/2014")


def test_spreadsheet_days_are_not_taken_for_seconds(read):
    with pytest.raises(InputError, match="time_unit"):
        times(read, "45322.62783564815")
    assert times(read, "45322.62783564815", time_unit="spreadsheet") == [MOMENT]
    assert times(read, "45322.62783564815", time_unit="s") == [45322.62783564815]


def test_local_times_run_on_through_the_hour_that_happens_twice(read):
    clocks = ("00:50", "01:20", "01:50", "01:20", "01:50", "02:20")
    found = times(read, *(f"2024-11-03 {clock}" for clock in clocks), time_zone="America/New_York")
    assert found == [datetime(2024, 11, 3, 4, 50, tzinfo=UTC).timestamp() + 1800 * n for n in range(6)]
    assert times(read, "2024-01-31 11:34:05", "2024-01-31 15:04:05Z", time_zone="-03:30") == [MOMENT] * 2
    with pytest.raises(ConfigError, match="time_zone 'Paris' is unknown"):
        times(read, "1", time_zone="Paris")


def test_times_of_day_pass_midnight(read):
    assert times(read, "23:59:59", "00:00:01") == [86_399, 86_401]


@pytest.mark.parametrize(
    "cell",
    [
        "2024-02-30",
        "2024-01-31 25:00",
        "2024-01-31 25:00:00",
        "45:30",
        "26:45.9",
        "2024-01-31 10:00 EST",
        "1e400",
    ],
)
def test_an_impossible_time_is_refused(read, cell):
    with pytest.raises(InputError, match="line 2: time is"):
        times(read, cell)


@pytest.mark.parametrize(
    "cell", ["24:00:01", "1900-01-01 00:00:01", "1904-01-02T00:00:01", "PT24H00M01S", "1 days 00:00:01"]
)
def test_a_clock_may_pass_24_hours(read, cell):
    assert times(read, "23:59:59", cell, "01:00:00") == [86_399, 86_401, 3600]
    for day in ("01-31", "02-01"):  # The date stays that of the start, or moves on with the clock.
        first, second = times(read, "2024-01-31;23:59:59", f"2024-{day};{cell}", header="Date;Time")
        assert second - first == 2
