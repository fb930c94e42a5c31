import json
import math

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tracker.config import config_from_tables
from tracker.errors import BearingError, ConfigError
from tracker.formats.read.live import MessageReader, encode_converted
from tracker.formats.read.live_poses import MOST_SENSORS, RecentPoses
from tracker.messages import Bearing, Pose, encode

NOW = 1_800_000_000.25
VENDOR = {
    "columns": {"bearing_deg": "df.to", "track": "beacon", "time": "meta.ms"},
    "angle_unit": "mils",
    "direction": "counterclockwise",
    "at_least": {"meta.rssi": -70},
}


class Reader:
    def __init__(self, **settings):
        self.told = []
        self._reader = MessageReader(
            config_from_tables({"input": settings}), lambda _, text: self.told.append(text)
        )

    def __call__(self, message, topic=None):
        data = message if isinstance(message, bytes) else json.dumps(message).encode()
        return self._reader.read(data, NOW, topic)

    def refusal(self, message, topic=None):
        with pytest.raises(BearingError) as caught:
            self(message, topic)
        return f"{caught.value.cause}: {caught.value}"


def test_a_message_is_read_as_the_same_line_of_a_file(read):
    records = [
        {
            "meta": {"ms": 1_750_000_000_500 + n, "rssi": -68 - n},
            "df": {"to": "800"},
            "beacon": 7,
            "anchor": "A",
        }
        for n in range(4)
    ]
    live = Reader(**VENDOR)
    from_file = list(read("\n".join(map(json.dumps, records)), **VENDOR))
    assert [live(record) for record in records[:3]] == from_file
    assert from_file[0] == Bearing(1_750_000_000.5, 315, "A", track="7")
    assert live.refusal(records[3]).startswith("below_threshold")
    assert live.told == ["reading sensor from 'anchor'"]


def test_usual_names_and_milliseconds_need_no_settings():
    live = Reader()
    assert live({"Timestamp": "2025-01-01T00:00:00Z", "Azimuth": 4, "tag": "t"}).track == "t"
    assert live({"time": 1_750_000_000_500, "bearing_deg": 4}) == Bearing(1_750_000_000.5, 4)
    assert live(b'\xef\xbb\xbf{"time": 1, "bearing_deg": 4}\0') == Bearing(1, 4)


@pytest.mark.parametrize("settings", [{}, VENDOR])
def test_a_plain_bearing_is_read_as_it_always_was_and_a_key_that_may_matter_is_named(settings):
    live = Reader(**settings)
    assert live({"time": 1, "bearing_deg": 4, "tag": "t", "x": "?"}) == Bearing(1, 4)
    assert live.told == [
        "the key 'tag' is not used; if it names the track, give --set input.columns.track=tag"
    ]


def test_a_nan_spoils_a_message_only_in_a_field_that_is_used():
    live, plain = Reader(), {"time": 1, "bearing_deg": 4, "lat": 1, "lon": 2}
    assert live(plain | {"rssi": math.nan, "iq": [-math.inf, 0]}) == Bearing(1, 4, lat=1, lon=2)
    for field in ("bearing_deg", "heading_deg", "track"):
        assert live.refusal(plain | {field: math.nan}).startswith("not_json")


def test_an_empty_bearing_is_a_pose_unless_its_sensor_needs_none():
    live, place = Reader(), {"time": 1, "lat": 1, "lon": 2}
    assert live(place | {"az": None}) == Pose(1, lat=1, lon=2)
    live(place | {"az": 4})
    assert live.refusal(place | {"az": "NA"}).startswith("missing_field")
    assert live(place) == Pose(1, lat=1, lon=2)
    assert live(place | {"az": None, "heading_deg": 3}).heading_deg == 3


def test_conventions_apply_once():
    live, bearing = Reader(zero="east", at_least={"seq": 1}), Bearing(1e12, 10, "a", seq=1, elevation_deg=3)
    assert live(encode(bearing)).bearing_deg == 100
    assert live(encode_converted(bearing)) == bearing


def test_a_stated_key_that_is_absent_gives_way_to_the_own_name_or_is_told():
    live = Reader(columns={"track": "beacon"})
    assert live({"time": 1, "az": 4, "track": "t"}).track == "t"
    assert live({"time": 1, "az": 4, "becon": "t"}).track == "default"
    assert "lack ['beacon']" in live.told[-1]


def test_arrival_time_stamps_only_what_has_no_time():
    assert "--set input.arrival_time=true" in Reader().refusal({"azimuth": 4})
    live = Reader(arrival_time=True)
    assert [live({"bearing_deg": 4} | time).time for time in ({}, {"time": None}, {"time": 7})] == [
        NOW,
        NOW,
        7,
    ]
    assert Reader(arrival_time=True, columns={"time": ""})({"time": 7, "bearing_deg": 4}).time == NOW


def test_a_topic_gives_fields_and_outranks_the_message():
    live = Reader(arrival_time=True, topic=["site/{track}/from/{sensor}", "gps/+/id-{sensor}/#"])
    message = {"azimuth": -40.0, "channel": 37, "Track": "x"}
    assert live(message, "site/é 7.0/from/A") == Bearing(NOW, -40, "A", track="é 7.0")
    assert live({"lat": 1, "lon": 2}, "gps/1/id-A") == Pose(NOW, "A", lat=1, lon=2)
    for topic in ("site/t/from", "site//from/A", "site/t/from/A/more"):
        assert live.refusal({"azimuth": 4}, topic).startswith("wrong_topic")
    named = Bearing(1, 4, "A", track="t")
    assert live(encode(named), "other") == live(encode(named)) == named


def test_parts_of_a_topic_can_be_columns():
    live = Reader(topic="{site}/{tag}-{sensor}.json", columns={"track": ["site", "tag"]})
    assert live({"time": 1, "az": 4}, "N/7-A-1.json") == Bearing(1, 4, "A-1", track="N|7")


@pytest.mark.parametrize(
    "topic", ["a/b", "{trak}", "{track}/{track}", "#/{track}", "{track}{sensor}", "{track}/a+"]
)
def test_a_pattern_that_cannot_work_is_refused(topic):
    with pytest.raises(ConfigError, match="topic"):
        Reader(topic=topic)


def test_a_bearing_under_an_unknown_key_is_never_lost_in_silence():
    live = Reader()
    assert "'brng']; name its key with --set input.columns.bearing_deg=KEY" in live.refusal(
        {"time": 1, "brng": 4}
    )
    assert isinstance(live({"time": 1, "brng": 4, "lat": 1, "lon": 2}), Pose)
    assert "read as poses; if one key is the bearing" in live.told[-1]


def test_a_krakens_json_has_the_raw_angle():
    record = {
        "tStamp": 1_750_000_000_000,
        "radioBearing": "30",
        "freq": 1e8,
        "gpsBearing": "100",
        "conf": "4",
    }
    assert Reader()(record) == Bearing(1.75e9, 330, heading_deg=100, track="100.000MHz")
    assert Reader(at_least={"confidence": 5}).refusal(record).startswith("below_threshold")


KEYS = [
    "time",
    "ts",
    "date",
    "bearing_deg",
    "az",
    "radioBearing",
    "tStamp",
    "station_id",
    "lat",
    "lon",
    "seq",
]
KEYS += ["converted", "track", "tag", "heading_deg", "freq", "", "year", "month", "day"]
VALUES = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text("019:-/.,T é", max_size=12),
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(st.sampled_from(KEYS), inner, max_size=2),
    max_leaves=3,
)


@given(st.lists(st.dictionaries(st.sampled_from(KEYS), VALUES), min_size=5, max_size=5), st.booleans())
def test_any_message_is_read_or_refused_with_a_cause(records, stamped):
    live = Reader(arrival_time=stamped)
    for record in records:
        try:
            assert isinstance(live(record), Bearing | Pose)
        except BearingError as error:
            assert error.cause.isidentifier() and error.cause != "reader_failed"


def complete(poses, bearing, told=None, **sensor):
    config = config_from_tables({"input": {"pose_hold_s": 5}, "sensors": {"default": sensor}})
    return RecentPoses(poses).complete(bearing, config, lambda _, text: told.append(text))


def test_each_part_of_a_pose_is_carried_forward_by_the_bearings_own_time():
    poses = [Pose(0, sensor_x=0, sensor_y=0), Pose(1, heading_deg=90), Pose(3, sensor_x=3, sensor_y=0)]
    assert complete(poses, Bearing(2.9, 4)) == Bearing(2.9, 4, sensor_x=0, sensor_y=0, heading_deg=90)
    assert complete(poses, Bearing(6, 4)) == Bearing(6, 4, sensor_x=3, sensor_y=0, heading_deg=90)
    assert complete(poses, Bearing(0.5, 4)).heading_deg == 90
    for own in (Bearing(99, 4, lat=1, lon=2, heading_deg=0), Bearing(1, 4, "other")):
        assert complete(poses, own) == own


def test_an_old_pose_refuses_the_bearing_unless_the_config_stands_in():
    poses = [Pose(0, heading_deg=90, sensor_z=2), Pose(6, lat=1, lon=2), Pose(1e9, heading_deg=5, sensor_z=2)]
    with pytest.raises(BearingError, match="no heading within 5 s") as caught:
        complete(poses, Bearing(6, 4))
    assert caught.value.cause == "stale_pose"
    assert complete(poses, Bearing(6, 4), heading_deg=10) == Bearing(6, 4, lat=1, lon=2)
    with pytest.raises(BearingError, match="no height"):
        complete(poses, Bearing(6, 4, elevation_deg=1), heading_deg=10)


def test_one_pose_alone_holds_for_its_time_and_is_then_forgotten_aloud():
    stray, told = Pose(0, heading_deg=90), []
    assert complete([stray, stray], Bearing(5, 4)).heading_deg == 90
    assert complete([stray, stray], Bearing(6, 4), told) == Bearing(6, 4)
    assert "sent one heading only" in told[0] and "--set sensors.default.heading_deg=" in told[0]
    compass = RecentPoses([Pose(time, heading_deg=90) for time in (-2, -1, 0, 0)])
    with pytest.raises(BearingError, match="no heading"):
        complete(compass.newest(), Bearing(6, 4))


def test_a_first_bearing_with_a_place_does_not_hide_its_sensors_poses():
    live = Reader()
    live({"time": 0, "az": 4, "lat": 9, "lon": 9})
    live({"time": 1, "az": 4})
    assert live({"time": 2, "az": None, "lat": 1, "lon": 2}) == Pose(2, lat=1, lon=2)


def test_the_poses_kept_are_bounded():
    poses = RecentPoses(Pose(0, str(number), heading_deg=1) for number in range(MOST_SENSORS + 9))
    assert len(poses.newest()) == MOST_SENSORS
