import pytest

from tracker.config import config_from_tables
from tracker.errors import BearingError, InputError
from tracker.formats.read.row_mapper import RecordReader
from tracker.messages import Bearing, Pose


def reader(**settings):
    return RecordReader(config_from_tables({"input": settings}))


def test_one_record_is_mapped_as_a_row_is():
    columns = {"bearing_deg": "df.to", "track": ["site", "tag"], "heading_deg": "yaw"}
    read = reader(columns=columns, direction="counterclockwise", at_least={"rssi": -70}).read
    record = {"ts": 1_700_000_000_500, "df": {"to": "40"}, "site": "N", "tag": 7, "rssi": -70}
    assert read(record, {"sensor": "A", "time": 5.0}) == Bearing(1_700_000_000.5, 320, "A", track="N|7")
    assert read({"yaw": 30, "lat": 1, "lon": 2}, {"time": 5.0}) == Pose(5.0, lat=1, lon=2, heading_deg=330)
    assert read(record | {"ts": "31/01/2024 00:00"}).time == 1_706_659_200
    for change, cause in (
        ({"rssi": -71}, "below_threshold"),
        ({"rssi": None}, "below_threshold"),
        ({"ts": "01/02/2024 00:00"}, "ambiguous"),
        ({"ts": None}, "missing_field"),
        ({"df": {"to": [1]}}, "bad_value"),
    ):
        with pytest.raises(BearingError) as caught:
            read(record | change)
        assert caught.value.cause == cause


@pytest.mark.parametrize("record", [{}, {"a": None}, {"a": ""}, {"": 1}, {"time": 1, "az": 1, "bearing": 2}])
def test_a_record_without_one_bearing_is_refused(record):
    with pytest.raises(BearingError):
        reader().read(record)


def test_thresholds_skip_and_count_even_when_strict(read):
    text = "time;bearing;SNR (dB)\n1;10;3,5\n2;20;2,9\n3;30;\n"
    recording = read(text, strict=True, at_least={"snr db": 3})
    assert ([b.time for b in recording], recording.skipped.counts) == ([1], {"below_threshold": 2})
    with pytest.raises(InputError, match=r"input\.at_least: no column 'power'"):
        read(text, at_least={"power": 3})


def test_each_row_of_our_own_format_has_its_own_frame(read):
    planar, geographic = read(
        "time,bearing_deg,sensor_x,sensor_y,lat,lon\n1,9,5,6,,\n2,9,,,50,1\n", strict=True
    )
    assert (planar.sensor_x, planar.lat, geographic.sensor_x, geographic.lat) == (5, None, None, 50)
