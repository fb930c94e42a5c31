import itertools
import json
import math
import random

import pytest

from tracker.config import load_config
from tracker.errors import BearingError, InputError
from tracker.formats.read.kraken_records import KrakenReader, parse_log_line
from tracker.formats.read.row_mapper import RecordReader
from tracker.messages import Bearing
from tracker.models.measurements.measurement import measure

IN_2025, IN_2023, IN_2022 = 1_740_000_000_500, 1_690_000_000_000, 1_650_000_000_000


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


def test_a_log_that_a_spreadsheet_saved_is_the_same_log(read):
    text = line(peak=30)
    quoted = '"' + text.strip().replace(", ", '","') + '"\n'
    for saved in (quoted, text.replace(", ", "\t"), text.replace(", ", ";").replace(".", ",")):
        assert list(read(saved, strict=True)) == list(read(text))


def test_both_conventions_and_both_headings(read):
    assert true_deg(read(line(), kraken_angle="compass")) == [130]
    assert true_deg(read(line(), kraken_angle="raw")) == [70]
    assert true_deg(read(line(headings="100, 7, Compass"))) == [37]


@pytest.mark.parametrize(
    ("text", "settings", "expected", "warns"),
    [
        (line(peak=30), {}, [70], False),
        (line(IN_2023, peak=30), {}, [70], False),
        (line(peak=330), {}, [130], False),
        (line(IN_2023, peak=330), {}, [130], False),
        (line() + line(IN_2025 + 1, peak=30) + line(IN_2025 + 2, peak=330), {}, [70, 70, 130], False),
        (line(), {}, [130], True),
        (line(IN_2022, peak=30), {}, [130], True),
        (line(peak=30), {"kraken_angle": "compass"}, [130], True),
    ],
    ids=range(8),
)
def test_the_spectrum_decides_when_it_can(read, caplog, text, settings, expected, warns):
    assert true_deg(read(text, **settings)) == expected
    assert caplog.text.count("--set input.kraken_angle=") >= warns == len(caplog.records)


def drive(*legs):
    """Each leg is seconds, metres a second to the north, and the headings, in turn. The fix jitters."""
    rng, north, text, second = random.Random(1), 0.0, "", itertools.count()
    for seconds, speed, headings in legs:
        for heading in itertools.islice(itertools.cycle(headings), seconds):
            north += speed
            place = f"{51 + (north + rng.gauss(0, 0.5)) / 111_195}, -0.1"
            text += line(IN_2025 + 1000 * next(second), peak=330, place=place, headings=f"{heading}, 0, GPS")
    return text


WANDER = [174, 27, 128, 276, 244, 219]


@pytest.mark.parametrize(
    ("legs", "least", "most_wrong"),
    [
        ([(20, 10, [1, 359]), (60, 0, WANDER), (20, 10, [1])], 39, 2),
        ([(60, 0, WANDER), (20, 10, [1])], 19, 0),
        ([(40, 1.4, [1, 3, 358])], 40, 0),
        ([(60, 0, [1])], 60, 0),
        ([(10, 0, [2]), (60, 0, [350])], 40, 0),
    ],
    ids=["a stop", "a late start", "a walker", "a fixed station", "an operator's correction"],
)
def test_a_parked_cars_heading_is_not_trusted(read, legs, least, most_wrong):
    recording = read(drive(*legs))
    wrong = sum(bearing.heading_deg in WANDER for bearing in recording)
    assert wrong <= most_wrong and len(recording) - wrong >= least
    assert set(recording.skipped.counts) <= {"parked"}


def test_the_config_settles_a_wandering_heading(read):
    text = drive((12, 0, WANDER))
    assert [b.heading_deg for b in read(text, kraken_heading="trusted")] == WANDER * 2
    assert [b.heading_deg for b in read(text, sensors={"Car 1": {"heading_deg": 5}})] == [None] * 12


def test_records_one_at_a_time_are_read_as_the_log_is(read):
    text, config = drive((5, 10, [20])), load_config("kraken", settings=["input.at_least.confidence=3"])
    kraken, records = KrakenReader(config, "live"), RecordReader(config)
    assert [records.read(kraken.read(parse_log_line(each))) for each in text.splitlines()] == list(read(text))
    with pytest.raises(BearingError, match="confidence is 2"):
        records.read(KrakenReader(config, "live").read(parse_log_line(line().replace("3.6", "2"))))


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


@pytest.mark.parametrize(("turn_deg", "other_side_deg"), [(0, 70), (90, 250)])
def test_the_shipped_advice_mirrors_about_an_array_along_or_across_the_heading(
    read, turn_deg, other_side_deg
):
    keys = "mirror=true", f"bias_deg={turn_deg}", f"declination_deg={turn_deg}"
    config = load_config("kraken", settings=[f"sensors.default.{key}" for key in keys])
    seen = measure(next(iter(read(line()))), config.sensor("Car 1"))
    sides = [math.degrees(angle) % 360 for angle in (seen.angle, seen.angle + seen.mirror)]
    assert sides == pytest.approx([130, other_side_deg])
