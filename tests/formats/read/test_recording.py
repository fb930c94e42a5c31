import gc
import gzip
import itertools
import json
import math
import tracemalloc
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from tracker.config import config_from_tables, load_config
from tracker.errors import BearingError, ConfigError, InputError
from tracker.formats.read import input_file
from tracker.formats.read.recording import read_recording
from tracker.messages import Bearing, bearing_from_fields, check_bearing, parse_bearing

HEADER = "time,sensor,sensor_x,sensor_y,bearing_deg\n"
ROWS = ["1.5,Süd,1200.5,-30,10.25\n", "2.5,Nord,0,4000,359\n", "3.5,Süd,1200.5,-30,11\n"]
CLEAN = HEADER + "".join(ROWS)
BEARINGS = [
    Bearing(1.5, 10.25, "Süd", 1200.5, -30.0),
    Bearing(2.5, 359.0, "Nord", 0.0, 4000.0),
    Bearing(3.5, 11.0, "Süd", 1200.5, -30.0),
]
RECORDS = [dict(zip(HEADER.strip().split(","), row.strip().split(","), strict=True)) for row in ROWS]
JSON_LINES = "".join(json.dumps(record) + "\n" for record in RECORDS)
SEMICOLONS = CLEAN.replace(",", ";")

ORDINARY = {
    "clean": CLEAN,
    "gzip": gzip.compress(CLEAN.encode()),
    **{
        name: CLEAN.encode(name)
        for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
    },
    "separate accents": CLEAN.replace("ü", "u\u0308", 1),
    "windows line ends": CLEAN.replace("\n", "\r\n"),
    "mac line ends": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.strip(),
    "tabs": CLEAN.replace(",", "\t"),
    "aligned with spaces": "# " + CLEAN.replace(",", "   "),
    "space after commas": CLEAN.replace(",", ", "),
    "decimal commas": SEMICOLONS.replace(".", ","),
    "thousands points": SEMICOLONS.replace(".", ",").replace("1200", "1.200").replace("4000", "4.000"),
    "thousands commas": CLEAN.replace("1200.5", '"1,200.5"').replace("4000", '"4,000"'),
    "thousands spaces": SEMICOLONS.replace(".", ",").replace("1200", "1\u00a0200"),
    "other minus signs": CLEAN.replace("-30", "\u221230", 1).replace("-30", "(30)"),
    "degree signs": CLEAN.replace("10.25", "10°15'").replace("359", "359°"),
    "title rows": "sep=,\nTime and bearing log\nDate,2024-01-01\n\n,,,,\n" + CLEAN + ",,,,\n\n",
    "row of units": HEADER + "s,,m,m,deg\n" + "".join(ROWS),
    "comments and fences": "```csv\n" + CLEAN + "# the end\n```\n",
    "two files joined": HEADER + ROWS[0] + "\ufeff" + HEADER + ROWS[1] + ROWS[2],
    "usual names": "Time (s),STATION,Easting,Northing,Azimuth [deg]\n" + "".join(ROWS),
    "unsorted": HEADER + "".join(reversed(ROWS)),
    "notes over two lines": HEADER[:-1] + ",note\n" + ROWS[0][:-1] + ',"a\nb"\n' + ROWS[1] + ROWS[2],
    "stray quote": HEADER[:-1] + ",note\n" + ROWS[0][:-1] + ',"a\n' + ROWS[1] + ROWS[2],
    "ditto marks": HEADER[:-1] + ",note\n" + "".join(row[:-1] + ',"\n' for row in ROWS),
    "ditto marks in front": "a,b," + HEADER + 'x,",' + ROWS[0] + '"y,z",",' + ROWS[1] + '",",' + ROWS[2],
    "inches": "size," + HEADER + '"big,' + ROWS[0] + "," + ROWS[1] + '5",' + ROWS[2],
    "a note of lines and commas": "note," + HEADER + '"a, b,\nc, d, e, f",' + ",".join(ROWS),
    "json lines": JSON_LINES,
    "json lines, utf-16": JSON_LINES.encode("utf-16"),
    "json array": json.dumps(RECORDS),
    "json, indented": "".join(json.dumps(record, indent=2) for record in RECORDS),
}


@pytest.mark.parametrize("name", ORDINARY)
def test_an_ordinary_file_gives_the_clean_result(read, name):
    assert list(read(ORDINARY[name], strict=True)) == BEARINGS


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        *((f"9,A,0,0,{cell}\n", "missing_field") for cell in ("", "NA", "null", "NaN")),
        ("9,A,0,,5\n", "missing_field"),
        ("9,A,0,0,inf\n", "not_finite"),
        ("9,A,0,0,999\n", "out_of_range"),
        ("9,A,0,0,1_0\n", "bad_value"),
        ("soon,A,0,0,5\n", "bad_value"),
        ("9,A,0,0,12,5\n", "ragged"),
        ("9,A,0,5\n", "ragged"),
        ("9,A,0", "cut_short"),
        ("Total,,1,2,380\n", "totals"),
        (ROWS[0], "duplicate"),
        pytest.param("x" * 3 * input_file.MAX_LINE_CHARS + "\n", "too_large", id="long line"),
    ],
)
def test_a_bad_row_is_skipped_and_counted_or_fails_when_strict(read, row, cause):
    recording = read(CLEAN + row)
    assert list(recording) == BEARINGS
    assert f"skipped 1 row\n  1 {cause}: line 5: " in recording.skipped.summary()
    with pytest.raises(InputError, match=r"recording\.csv, line 5: "):
        read(CLEAN + row, strict=True)


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ('{"time": 9, "bearing_deg": null}', "missing_field"),
        ('{"time": 9, "bearing_deg": NaN}', "missing_field"),
        ('{"time": 9, "bearing_deg": true}', "bad_value"),
        ('{"time": true, "bearing_deg": 1}', "bad_value"),
        ('{"time": 9, "bearing_deg": 1, "track": "\\ud800"}', "bad_value"),
        ('{"time": 9, "bear', "not_json"),
        ("[1, 2]", "not_object"),
        *(pytest.param('{"a":' * n + "1" + "}" * n, "too_deep", id=f"{n} deep") for n in (17, 50_000)),
    ],
)
def test_a_bad_json_line_is_skipped(read, line, cause):
    recording = read(JSON_LINES + line)
    assert (list(recording), recording.skipped.counts) == (BEARINGS, {cause: 1})


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        (HEADER, "holds no usable bearings"),
        ("when,what\n1,2\n", r"no column for time among 'when', 'what'.*--set input.columns.time"),
        ("time,bearing,azimuth\n1,2,3\n", "could each be bearing_deg"),
        ("time,bearing_deg,bearing_deg\n1,2,3\n", "could each be bearing_deg"),
        ("time;x;y;bearing\n1;1,234;5;7\n", r"line 2: sensor_x is '1,234'.*input.decimal="),
        (b"PK\x03\x04rest", "save the sheet as CSV"),
        (b"\x1f\x8b" + bytes(range(200)), "damaged gzip"),
    ],
)
def test_a_file_that_cannot_be_read_says_why(read, content, message):
    with pytest.raises(InputError, match=message):
        read(content)


def test_the_decimal_setting_settles_a_doubtful_comma(read):
    text = "time;x;y;bearing\n1;1,234;5;7\n"
    assert [next(iter(read(text, decimal=mark))).sensor_x for mark in ",."] == [1.234, 1234]


def test_a_guessed_code_page_is_announced_and_can_be_named(read, caplog):
    content = CLEAN.replace("Süd", "Юг").encode("cp1251")
    assert next(iter(read(content, encoding="cp1251"))).sensor == "Юг"
    assert "encoding" not in caplog.text
    read(content)
    assert "--set input.encoding=" in caplog.text


def test_the_order_of_rows_never_matters(read):
    rows = ["1,B,0,0,5\n", "1,A,0,0,7\n", "1,A,0,0,6\n", "0,B,0,0,9\n"]
    results = {tuple(read(HEADER + "".join(order))) for order in itertools.permutations(rows)}
    assert [[bearing.bearing_deg for bearing in result] for result in results] == [[9, 6, 7, 5]]


def test_names_and_counters_survive_sorting(read):
    text = f"time,bearing,track,sensor,seq\n1,1,c,y,{2**62 + 1}\n2,2,a,z,\n3,3,b,x,0\n"
    found = [(bearing.track, bearing.sensor, bearing.seq) for bearing in read(text)]
    assert found == [("c", "y", 2**62 + 1), ("a", "z", None), ("b", "x", 0)]


def test_a_no_break_space_in_a_name_is_a_space(read):
    assert read("time,bearing,track\n1,9,Red fox\n2,9,Red\xa0fox\n").tracks == ["Red fox"]


def test_a_numbered_name_is_the_same_with_a_point(read):
    assert read("time,bearing,track\n1,9,7\n2,9,7.0\n3,9,150.10\n").tracks == ["150.10", "7"]
    assert read('{"time": 1, "bearing": 9, "track": 7.0}').tracks == ["7"]


def test_columns_by_name_number_or_nested_key(read):
    expected = [Bearing(1.0, 20.0, track="7")]
    assert (
        list(
            read(
                "a,b,c,sensor\n7,20,1,x\n",
                columns={"time": "C", "bearing_deg": 2, "track": "a", "sensor": ""},
            )
        )
        == expected
    )
    assert list(read("7;20;1\n", columns={"time": 3, "bearing_deg": 2, "track": 1})) == expected
    assert list(read('{"t": 1, "df": {"to": 20}, "track": 7}', columns={"bearing_deg": "df.to"})) == expected
    with pytest.raises(InputError, match="no column 'bearing_dg'; did you mean 'bearing_deg'"):
        read(CLEAN, columns={"bearing_deg": "bearing_dg"})
    with pytest.raises(ConfigError, match=r"input\.columns\.bearing; did you mean 'bearing_deg'"):
        read(CLEAN, columns={"bearing": "x"})


def test_latitudes_in_degrees_minutes_and_seconds(read):
    (bearing,) = read("time;lat;lon;bearing\n1;4°30'36\"S;W 74 15,5;3\n")
    assert (bearing.lat, bearing.lon) == pytest.approx((-4.51, -74 - 15.5 / 60))


@pytest.mark.parametrize(
    ("name", "angle", "settings"),
    [
        ("angle", 60, {"zero": "east", "direction": "counterclockwise"}),
        ("angle", math.pi / 3, {"zero": "east", "direction": "counterclockwise", "angle_unit": "radians"}),
        ("angle", 330, {"direction": "counterclockwise"}),
        ("angle", 210, {"zero": "south"}),
        ("angle", 6400 / 12, {"angle_unit": "mils"}),
        ("angle", 42.5, {"declination_deg": -12.5}),
        ("Bearing (rad)", math.pi / 6, {}),
    ],
)
def test_a_stated_convention_gives_the_true_bearing(read, name, angle, settings):
    (bearing,) = read(f"time,{name}\n1,{angle}\n", **settings)
    assert bearing.bearing_deg == pytest.approx(30)


@pytest.mark.parametrize(
    ("settings", "true_deg"),
    [({"zero": "east"}, 90 - 70 - 20), ({"compass_heading": True}, 70 - 20), ({"declination_deg": 5}, 275)],
)
def test_conventions_turn_a_relative_bearing_once(read, settings, true_deg):
    (bearing,) = read("time,bearing,heading_deg\n1,20,70\n", direction="counterclockwise", **settings)
    assert (bearing.bearing_deg + bearing.heading_deg) % 360 == pytest.approx(true_deg)


def test_bearings_across_north_are_kept_and_a_marker_is_not_wrapped(read):
    text = "time,bearing\n1,359\n2,-1\n3,360\n4,999\n"
    assert [bearing.bearing_deg for bearing in read(text)] == [359, -1, 360]
    assert [bearing.bearing_deg for bearing in read(text, declination_deg=2)] == [1, 1, 2]


@pytest.mark.parametrize(
    ("text", "warning"),
    [
        ("time,bearing\n1,0.51\n2,0.52\n3,6.1\n", "may be radians"),
        ("time,easting,northing,bearing\n1,-74.45,4.64,9\n2,-76,5,8\n", "look like degrees"),
        ("time,bearing,Frequency\n1,9,150.1\n2,8,150.2\n", "--set input.columns.track=Frequency"),
        ("time,bearing,Heading\n1,9,150\n", "--set input.columns.heading_deg=Heading"),
        ("time,bearing,sensor\n1,9,NW\n2,8,nw\n", "count as two sensors"),
        ("time,bearing,track\n1,9,fox\n2,8,\n", "some rows name a track and some do not"),
        ("date,time,bearing\n2024-01-01,0.5,9\n2024-01-02,0.4,8\n", "column 'date' is not used"),
    ],
)
def test_a_likely_misreading_gets_a_warning(read, caplog, text, warning):
    read(CLEAN)
    assert not caplog.records
    read(text)
    assert warning in caplog.text


def test_a_sensor_that_jumps_is_flagged_but_one_that_travels_is_not(read):
    def rows(step_s):
        return "".join(f"{index * step_s},{lat},-130,90\n" for index, lat in enumerate([-35, 41, 41, 41]))

    recording = read("time,lat,lon,bearing\n" + rows(10))
    assert {bearing.lat for bearing in recording} == {41}
    assert "1 sensor_jump: line 2: sensor 'default' is at -35, -130" in recording.skipped.summary()
    assert len(read("time,lat,lon,bearing\n" + rows(86_400))) == 4
    assert len(read("time,lat,lon,bearing\n1,0,179.9,9\n2,0,-179.9,9\n3,0,-179.8,9\n")) == 3


def test_a_refusal_by_the_track_is_counted_under_its_line(read):
    recording = read(HEADER + "".join(reversed(ROWS)))
    recording.refuse(BEARINGS[0], BearingError("too_far", "far away"))
    assert "1 too_far: line 4: far away" in recording.skipped.summary()


def test_a_gzip_bomb_is_refused_and_a_cut_file_keeps_its_start(read):
    with pytest.raises(InputError, match="unpacks to over"):
        read(gzip.compress(CLEAN.encode()) + gzip.compress(b"0" * 2**22) * 20)
    packed = gzip.compress(("time,bearing\n" + "".join(f"{n},{n % 359}\n" for n in range(3000))).encode())
    recording = read(packed[: len(packed) // 2])
    assert len(recording) > 1000 and recording.skipped.counts == {"cut_short": 1}
    assert all(bearing.bearing_deg == bearing.time % 359 for bearing in recording)


@pytest.mark.parametrize("line", [b"\n", b"\r", b" \n", b",\n", b"#\n", b"x\n"])
def test_a_gzip_of_empty_lines_is_refused_before_any_is_read(read, monkeypatch, line):
    monkeypatch.delattr(input_file.InputFile, "lines")
    with pytest.raises(InputError, match="over 100,000 lines, the limit"):
        read(gzip.compress(CLEAN.encode() + line * 2**20))


def test_ditto_marks_swallow_no_row():
    assert len(read_recording(Path(__file__).parents[2] / "cases" / "ditto.csv", strict=True)) == 100


def test_a_ditto_mark_is_no_name(read):
    recording = read(CLEAN + '8,",0,0,5\n9,",0,0,5\n')
    assert (
        list(recording) == BEARINGS
        and "2 bad_value: line 5: sensor is a ditto" in recording.skipped.summary()
    )


@pytest.mark.parametrize("column", ["track", "sensor"])
def test_total_may_be_a_name(read, column):
    text = f"{column},time,bearing\nTotal,1,10\nMean,2,20\nfox,3,30\nTotal,4,40\n"
    assert [getattr(b, column) for b in read(text, strict=True)] == ["Total", "Mean", "fox", "Total"]
    assert read(text + "Total,,100\n").skipped.counts == {"totals": 1}


def test_a_footer_of_averages_is_no_bearing(read):
    assert read("sensor,time,bearing\nA,1,10\nB,2,20\nAverage,1.5,15\n").skipped.counts == {"totals": 1}


@pytest.mark.parametrize("digits", [400, 5000])
@pytest.mark.parametrize("field", ["time", "bearing_deg", "sensor", "sensor_x", "seq"])
def test_a_huge_integer_is_one_bad_row(read, field, digits):
    record = {"time": "1", "bearing_deg": "2", "sensor": "3", "sensor_x": "4", "sensor_y": "5", "seq": "6"}
    records = record, record | {field: "9" * digits}
    as_json = "".join("{" + ",".join(f'"{k}":{v}' for k, v in each.items()) + "}\n" for each in records)
    for text in (as_json, "".join(",".join(row) + "\n" for row in (record, *(r.values() for r in records)))):
        recording = read(text)
        assert (len(recording), recording.skipped.counts.total()) == (1, 1)
    with pytest.raises(BearingError):
        parse_bearing(as_json.splitlines()[1])
    with pytest.raises(BearingError, match=field):
        bearing_from_fields(record | {field: 10**digits})


@pytest.mark.parametrize(
    ("content", "limit"),
    [
        ("title\n" * 100 + CLEAN, "first 100 lines"),
        ("time," + "a," * 2000 + "bearing\n" + "1," * 2001 + "2\n", "limit is 2,000 columns"),
        ('[{"time": ' + "9" * 5000 + "}]", "limit of 4,300 digits"),
    ],
    ids=["titles", "columns", "digits"],
)
def test_a_refusal_at_a_limit_names_it(read, content, limit):
    with pytest.raises(InputError, match=limit):
        read(content)


def test_rows_are_not_kept_as_objects(read):
    text = (HEADER + "".join(f"{n},A,1,2,{n % 359}\n" for n in range(5000))).encode()
    read(text)  # What it imports on the way is not the recording's.
    tracemalloc.start()
    try:
        recording = read(text)
        gc.collect()  # Nor are the spare tuples that Python keeps.
        held, _ = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert held / len(recording) < 130


@given(
    st.sampled_from(list(ORDINARY.values())),
    st.integers(0, 200),
    st.binary(max_size=8) | st.text('"{}[],;:\n -eT/.019', max_size=8).map(str.encode),
)
def test_damage_gives_sound_bearings_or_a_message(tmp_path_factory, content, place, noise):
    data = content.encode() if isinstance(content, str) else content
    path = tmp_path_factory.getbasetemp() / "damaged"
    path.write_bytes(data[:place] + noise + data[place + 1 :])
    try:
        for bearing in read_recording(path):
            check_bearing(bearing)
    except InputError as error:
        assert str(error).startswith(str(path))


def test_a_config_copied_from_a_page_or_saved_in_a_code_page(tmp_path):
    path = tmp_path / "config.toml"
    path.write_bytes('```toml\n[input]\ncolumns.track\u00a0= "a#\u00a0b"\n```\n'.encode() + b"# caf\xe9's\n")
    assert load_config(path).input.columns.track == "a#\u00a0b"
    path.write_bytes(b'[input]\ncolumns.track = "caf\xe9"\n')
    with pytest.raises(ConfigError, match="line 2 is not UTF-8"):
        load_config(path)


class TestAsSaved:
    @pytest.fixture
    def saved(self, recordings):
        return lambda name, **tables: read_recording(
            recordings / "as-saved" / name, config_from_tables(tables)
        )

    def test_mac_roman_gives_a_track_for_each_frequency(self, saved):
        columns = {"time": ["Date", "Time_O"], "track": "Frequency"}
        recording = saved("telemetry_utm_macroman.csv", input={"columns": columns})
        assert recording.tracks == ["149.412", "149.423", "149.555", "149.594", "149.694"]
        assert next(iter(recording)) == Bearing(1527260499, 338, "O1", 369657, 5270965, track="149.594")
        assert list(recording) == list(saved("telemetry_utm_macroman.csv", input={"columns": {"track": 2}}))

    def test_semicolons_count_their_gaps_and_doubt_metres(self, saved, caplog):
        columns = {"lat": "Northing", "lon": "Easting", "track": "frec"}
        recording = saved("telemetry_semicolons.csv", input={"columns": columns})
        assert (len(recording), recording.skipped.counts) == (53, {"missing_field": 9})
        assert next(iter(recording)).lat == 4.640055556 and "degrees" not in caplog.text
        saved("telemetry_semicolons.csv", input={"columns": {"sensor_x": "Easting", "sensor_y": "Northing"}})
        assert "look like degrees" in caplog.text

    def test_pamguard_asks_for_the_date_order_and_flags_the_stray_buoy(self, saved, caplog):
        with pytest.raises(InputError, match="date_order"):
            saved("pamguard_difar.csv")
        saved("pamguard_difar.csv", input={"date_order": "mdy"})
        assert "--set input.columns.bearing_deg=DIFARBearing" in caplog.text
        settings = {"date_order": "mdy", "columns": {"bearing_deg": "DIFARBearing"}}
        recording = saved("pamguard_difar.csv", input=settings)
        assert recording.skipped.counts == {"sensor_jump": 1}
        assert next(iter(recording)).time == 1412132173.6 and min(b.lat for b in recording) > 41

    def test_kraken_says_how_to_place_the_station(self, saved):
        with pytest.raises(InputError, match=r"no GPS fix.*\[sensors\.NOCALL\]"):
            saved("kraken_no_gps_fix.csv")
        (bearing,) = saved("kraken_no_gps_fix.csv", sensors={"NOCALL": {"lat": 1, "lon": 2}})
        assert bearing == Bearing(1649387557.308, 18, "NOCALL", track="416.590MHz")
