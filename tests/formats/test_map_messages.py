"""NMEA and Cursor-on-Target, read back by other people's parsers."""

import datetime

import pynmea2
import pytest
import takproto
from scipy.stats import chi2

from tests.formats.samples import estimate
from tracker.errors import InputError
from tracker.formats.cot import encode_cot
from tracker.formats.nmea import TargetNumbers, encode_tll


def parsed_cot(event):
    return takproto.parse_proto(takproto.xml2proto(event.decode())).cotEvent


@pytest.mark.parametrize(
    ("lat", "lon"), [(50.7743, -1.1163), (-33.99999999999, 179.99999999999), (0.0, 0.001)]
)
def test_tll(lat, lon):
    sentence = encode_tll(estimate(lat=lat, lon=lon, track="Bâteau*,$\r\n" * 9), 7)
    target = pynmea2.parse(sentence.decode("ascii"), check=True)
    assert (target.latitude, target.longitude) == pytest.approx((lat, lon), abs=1e-7)
    assert (target.sentence_type, target.target_number, target.target_status) == ("TLL", 7, "T")
    assert target.target_name.startswith("Bateau_____B")
    assert target.timestamp.replace(tzinfo=None) == datetime.time(22, 13, 20, 250_000)
    assert len(sentence) <= 82 and sentence.index(b"\r\n") == len(sentence) - 2


@pytest.mark.parametrize(
    ("track", "name"), [("Чайка", "Chayka"), ("Straße", "Strasse"), ("Σοφία", "Sofia"), ("\ue000", "07")]
)
def test_a_name_in_any_script_stays_readable(track, name):
    sentence = encode_tll(estimate(lat=1.0, lon=2.0, track=track), 7)
    assert pynmea2.parse(sentence.decode("ascii"), check=True).target_name == name


def test_target_numbers_are_kept_and_the_stalest_is_reused():
    number = TargetNumbers()
    first = [number(f"track{index}") for index in range(100)]
    assert sorted(first) == list(range(100))
    assert (number("track0"), number("another")) == (first[0], first[1])


def test_cot():
    fix = estimate(lat=-33.5, lon=190.0, track='<b a="é">&\x07')
    event = parsed_cot(encode_cot(fix, stale_s=60))
    assert (event.lat, event.lon, event.hae) == (-33.5, -170, 9_999_999)
    assert event.ce == pytest.approx(fix.ellipse.major_m / chi2(2).ppf(0.95) ** 0.5, abs=0.01)
    assert (event.detail.contact.callsign, event.detail.track.speed) == ('<b a="é">&_', 5)
    assert (event.sendTime, event.staleTime) == (1_700_000_000_250, 1_700_000_060_250)


def test_a_live_event_is_fresh_whatever_its_clock():
    event = parsed_cot(encode_cot(estimate(12.5, lat=1.0, lon=2.0), now=1_800_000_000))
    assert (event.startTime, event.staleTime) == (1_800_000_000_000, 1_800_000_120_000)


@pytest.mark.parametrize("encoder", [encode_tll, encode_cot])
def test_a_plane_has_no_place_on_a_map(encoder):
    with pytest.raises(InputError, match="needs latitude and longitude"):
        encoder(estimate())


@pytest.mark.parametrize(("status", "letter", "shown_ms"), [("confirmed", "Q", 120_000), ("ended", "L", 0)])
def test_an_ended_target_is_lost_and_stale(status, letter, shown_ms):
    last = estimate(lat=1.0, lon=2.0, status=status, flags=["range_unobservable"])
    assert pynmea2.parse(encode_tll(last).decode(), check=True).target_status == letter
    event = parsed_cot(encode_cot(last, now=1_800_000_000))
    assert event.staleTime - event.sendTime == shown_ms
