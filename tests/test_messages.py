import json
import re
from pathlib import Path

import msgspec
import pytest
from hypothesis import given
from hypothesis import strategies as st

from tracker import Bearing, BearingError, Estimate
from tracker.messages import bearing_from_fields, encode, parse_bearing


def test_numbers_may_be_text_and_time_a_date():
    message = (
        '{"time": "2016-06-07T18:26:45.5+01:00", "bearing_deg": "12.5", "sensor": 7, "seq": 3.0, "more": 1}'
    )
    assert parse_bearing(message) == Bearing(1465320405.5, 12.5, "7", seq=3)
    assert parse_bearing('{"time": "1970-01-02T00:00:00", "bearing_deg": 0}').time == 86_400


@pytest.mark.parametrize(
    ("message", "cause"),
    [
        ('{"time": 1, "bearing_deg": null}', "missing_field"),
        ('{"time": 1, "bearing_deg": ""}', "missing_field"),
        ('{"time": 1, "bearing_deg": "NaN"}', "not_finite"),
        ('{"time": 1, "bearing_deg": NaN}', "not_json"),
        ('{"time": 1, "bearing_deg": true}', "bad_value"),
        ('{"time": "noon", "bearing_deg": 1}', "bad_value"),
        ('{"time": 1, "bearing_deg": 1, "lat": 91, "lon": 0}', "out_of_range"),
        ('{"time": 1, "bearing_deg": 1, "sensor_x": 5}', "missing_field"),
        ('{"time": 1, "bearing_deg": 1, "sigma_deg": 0}', "out_of_range"),
        ('{"time": 1, "bearing_deg": 1, "seq": -1}', "bad_value"),
        ('{"time": 1, "bearing_deg": 1, "more": ' + "[" * 17 + "]" * 17 + "}", "too_deep"),
        ("[" * 8000 + "]" * 8000, "too_deep"),
        (" " * 20_000, "too_large"),
        ("[]", "not_object"),
        (b'{"sensor": "\xff"}', "not_json"),
    ],
    ids=lambda value: str(value)[:50],
)
def test_a_bad_message_names_its_cause(message, cause):
    with pytest.raises(BearingError) as refusal:
        parse_bearing(message)
    assert refusal.value.cause == cause


VALUES = (
    st.none() | st.booleans() | st.integers() | st.floats() | st.text() | st.lists(st.integers(), max_size=2)
)


@given(st.dictionaries(st.sampled_from(Bearing.__struct_fields__), VALUES))
def test_any_fields_give_a_bearing_that_survives_storage_or_a_refusal(fields):
    try:
        bearing = parse_bearing(json.dumps({"time": 1, "bearing_deg": 2} | fields))
    except BearingError as error:
        assert error.cause and str(error)
    else:
        assert parse_bearing(encode(bearing)) == bearing


@pytest.mark.parametrize("kind", [Bearing, Estimate])
def test_the_manual_has_every_field(kind):
    documented = set(
        re.findall(r"`(\w+)`", (Path(__file__).parents[1] / "docs/reference/messages.md").read_text())
    )
    assert {field.name for field in msgspec.structs.fields(kind)} <= documented


def outcome(read, source):
    try:
        return read(source)
    except BearingError as error:
        return error.cause


NAMES = st.sampled_from(["", "a", "é", "n" * 256, "n" * 257])
TYPED = {"sensor": NAMES, "track": NAMES, "seq": st.sampled_from([None, -1, 0, 7, 2**63 - 1, 2**63])}
TYPED |= dict.fromkeys(["time", "sigma_deg", "lat", "lon"], st.integers(-100, 100) | st.floats(-100, 100))


@given(st.fixed_dictionaries({}, optional=TYPED))
def test_a_message_of_the_usual_types_reads_as_its_fields_do(fields):
    fields = {"time": 1, "bearing_deg": 2} | fields
    message = json.dumps(fields, ensure_ascii=False)
    assert repr(outcome(parse_bearing, message)) == repr(outcome(bearing_from_fields, fields))
