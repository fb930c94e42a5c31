import json

import pytest

from tracker.config import load_config
from tracker.errors import InputError
from tracker.messages import Bearing

IN_2025, IN_2023 = 1_740_000_000_500, 1_690_000_000_000


def line(time=IN_2025, angle=30, *, peak=None, hertz=433_920_000, place="51.5, -0.1", headings="100, 7, GPS"):
    spectrum = ", ".join("9.0" if index == peak else "0.0" for index in range(360))
    return (
        f"{time}, {angle}, 3.6, -25, {hertz}, UCA, 100, Car 1, {place}, {headings}, R, R, R, R, {spectrum}\n"
    )


def true_deg(recording):
    return [(bearing.heading_deg + bearing.bearing_deg) % 360 for bearing in recording]


def test_a_log_is_recognised_without_a_config(read):
    expected = Bearing(1_740_000_000.5, 30, "Car 1", lat=51.5, lon=-0.1, heading_deg=100, track="433.920MHz")
    assert list(read(line())) == list(read(line(), format=load_config("kraken").input.format)) == [expected]


def test_both_conventions_and_both_headings(read):
    assert true_deg(read(line(), kraken_angle="compass")) == [130]
    assert true_deg(read(line(), kraken_angle="raw")) == [70]
    assert true_deg(read(line(headings="100, 7, Compass"))) == [37]


@pytest.mark.parametrize(
    ("text", "warns"),
    [(line(IN_2023), True), (line(peak=30), True), (line(peak=330), False), (line(IN_2023, peak=330), False)],
    ids=["by date", "by spectrum", "compass", "compass despite the date"],
)
def test_raw_angles_are_suspected(read, caplog, text, warns):
    read(text)
    assert ("kraken_angle" in caplog.text) == warns


def test_frequencies_tell_targets_apart_and_a_half_line_is_counted(read):
    text = line() + line(IN_2025 + 1, hertz=433_920_200) + line(hertz=144_000_000) + line()[:60]
    recording = read(text)
    assert (recording.tracks, recording.skipped.counts) == (["144.000MHz", "433.920MHz"], {"cut_short": 1})


def test_a_station_without_a_fix_is_refused_until_the_config_places_it(read):
    text = line(place="0.0, 0.0", headings="0.0, 0.0, GPS")
    with pytest.raises(InputError, match=r'no GPS fix.*\[sensors\."Car 1"\]'):
        read(text)
    assert read(text + line()).skipped.counts == {"no_fix": 1}
    (bearing,) = read(text, sensors={"Car 1": {"lat": 1, "lon": 2}})
    assert bearing.lat is bearing.lon is bearing.heading_deg is None


def test_its_json_carries_the_raw_angle_as_text(read):
    record = {"tStamp": IN_2025, "radioBearing": "30", "gpsBearing": "100", "latitude": "1", "longitude": "2"}
    assert true_deg(read(json.dumps(record))) == [70]
