import itertools
import json
import math
import random

import pytest

from tracker.config import load_config
from tracker.errors import BearingError, InputError
from tracker.formats.read.kraken_live import KrakenBearings
from tracker.formats.read.kraken_records import KrakenReader, parse_json_record, parse_log_line
from tracker.formats.read.row_mapper import RecordReader
from tracker.messages import Bearing
from tracker.models.measuring import measure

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
    [seen] = measure(next(iter(read(line()))), config.sensor("Car 1"))
    sides = [math.degrees(angle) % 360 for angle in (seen.value, seen.value + seen.mirror)]
    assert sides == pytest.approx([130, other_side_deg])


def wandering(centres, count=200):
    """Auto VFO: one record a frame, at a bin near the transmitter that is strongest just then."""
    rng = random.Random(3)
    for frame in range(count):
        yield line(IN_2025 + frame, peak=330, hertz=rng.choice(centres) + 586 * round(rng.triangular(-6, 6)))


def test_a_wandering_frequency_is_one_track_and_the_next_channel_another(read, caplog):
    text = "".join(wandering([446_006_250, 446_018_750]))
    assert [float(name[:-3]) for name in read(text).tracks] == pytest.approx([446.006, 446.019], abs=0.0015)
    assert caplog.text.count("--set input.kraken_step_khz=0") == 1
    assert len(read(text, kraken_step_khz=0).tracks) > 10


def test_live_tracks_of_one_transmitter_join_once_the_gap_between_them_is_heard():
    reader, offsets = KrakenReader(load_config("kraken"), "live"), [-3, -3, 3, 0, 3, 4, -2]
    lines = (line(IN_2025 + at, hertz=145_500_000 + 1000 * khz) for at, khz in enumerate(offsets))
    tracks = [reader.read(parse_log_line(each))["track"] for each in lines]
    assert tracks == ["145.497MHz"] * 2 + ["145.503MHz"] + ["145.497MHz"] * 4


def test_frequencies_of_one_frame_stay_apart_however_close(read):
    tunings = [(0, 150_000_000), (1, 150_002_000), (2, 150_000_000), (2, 150_002_000)]
    recording = read("".join(line(IN_2025 + frame, hertz=hertz) for frame, hertz in tunings))
    assert [bearing.track for bearing in recording] == ["150.000MHz", "150.002MHz"] * 2


@pytest.mark.parametrize("key", ["longitude", "latitude", "gpsBearing", "tStamp"])
def test_an_impossible_record_is_refused_with_its_cause_and_spoils_no_other(read, key):
    good = {"radioBearing": "30", "gpsBearing": "100", "latitude": "1", "longitude": "2"}
    changes = [{key: "1e308"}, {key: "-1e308"}, {}, {key: "1e308"}, {}]
    records = [good | {"tStamp": IN_2025 + at} | change for at, change in enumerate(changes)]
    recording = read("\n".join(map(json.dumps, records)))
    assert (len(recording), recording.skipped.counts) == (2, {"out_of_range": 3})
    live = KrakenBearings(load_config("kraken"), "live")
    for record in records[:2]:
        with pytest.raises(BearingError, match="outside"):
            live.read(parse_json_record(record), 0.0)
    assert live.read(parse_json_record(records[2]), 0.0) == next(iter(recording))


def test_a_time_that_a_spreadsheet_lost_is_counted_and_a_comment_is_not(read):
    recording = read("# a note, of two parts\n,,,\n" + line("#REF!") + line())
    assert (len(recording), recording.skipped.counts) == (1, {"bad_value": 1})
