"""No one message stops the daemon, or spoils a sensor or a track for good."""

import asyncio
import json
import logging
import random

import pytest

from tests.service.rig import Heard, monitored, send, small_config, until
from tests.service.strays import FAULTS, FEEDS, NOW, PLACES, follow, good_messages, spelled
from tracker import Bearing, config_from_tables, track_bearings
from tracker.formats.read.live import MessageReader
from tracker.formats.read.parked import ParkedHeadings
from tracker.messages import encode
from tracker.service.daemon import Daemon
from tracker.service.journal.replay import replay_journal
from tracker.service.scheduling.guarded_track import Effects, GuardedTrack
from tracker.service.scheduling.operations import Take

USED_AGAIN_S, NEAR_AGAIN_S, NEAR_M = 30, 180, 100  # As docs/reference/live-feeds.md states them.
LINES = ["lines+tcp://127.0.0.1:0"]


def check(feed, spoil, at, associates, near_again_s=NEAR_AGAIN_S, seed=1):
    """Put a spoiled copy of a good message before it. Its angle is wrong too."""
    seconds = near_again_s + 50
    good = good_messages(feed, seconds, seed)
    second, fields = good[at]
    bad = spoil(fields | {"bearing_deg": fields["bearing_deg"] + 70} if "bearing_deg" in fields else fields)
    used, misses = follow(feed, [*good[:at], (second, bad), *good[at:]], associates)
    case = feed, bad, at, associates
    assert all(used.get(each, set()) >= set(PLACES) for each in range(second + USED_AGAIN_S, seconds)), case
    for each in range(second + near_again_s, seconds):
        assert [miss < NEAR_M for miss in misses.get(each, {}).values()] == [True], (each, case)


def garbled(message, draw):
    data = bytearray(message)
    data[draw.randrange(len(data))] = draw.choice(b'0159-.e,"{\xff\0')
    return bytes(data[: draw.choice([len(data), len(data), draw.randrange(len(data))])])


@pytest.mark.parametrize("fault", [*FAULTS, *range(8)])
def test_good_bearings_are_tracked_again_after_any_one_bad_message(fault):
    draw = random.Random(fault)
    for feed in FEEDS:
        name = draw.choice([{}, {"sensor": "stranger"}])

        def spoil(fields, feed=feed, name=name):
            return FAULTS[fault](fields | name) if fault in FAULTS else garbled(spelled(feed, fields), draw)

        at = draw.choice([0, 0, draw.randrange(12), draw.randrange(90)])  # A start has least to go by.
        check(feed, spoil, at, draw.random() < 0.5, seed=draw.randrange(1000))


@pytest.mark.parametrize(
    ("feed", "fault", "at", "associates"),
    [
        *(("globe", fault, 0, either) for fault in ("south", "x and y", "1970") for either in (False, True)),
        ("plane", "south", 0, False),
        ("globe", "south", 6, False),  # At its third time, a track still moves to a far sensor.
        ("plane", "a heading alone", 30, False),
        ("plane", "vague", 61, True),
        ("kraken", "beyond the globe", 30, False),
    ],
)
def test_known_strays_cost_less_than_a_minute(feed, fault, at, associates):
    def spoil(fields):
        return FAULTS[fault](fields | {"time": fields["time"] - 0.5})

    check(feed, spoil, at, associates, near_again_s=60)


def test_a_sensor_that_is_heard_once_does_not_set_the_scale_of_a_source():
    check("plane", lambda fields: FAULTS["the plane's edge"](fields | {"sensor": "stranger"}), 0, True, 60)


@pytest.mark.parametrize("at", [0, 1, 20])
@pytest.mark.parametrize("lat", [50.0, 51.0])
def test_one_record_does_not_leave_a_fixed_station_parked(at, lat):
    noise, parked = random.Random(0), ParkedHeadings()
    records = [(50.0, 40 + noise.uniform(-1, 1)) for _ in range(40)]
    records[at] = lat, 200.0
    trusted = [parked.trusts("mast", time, lat, 8.0, heading) for time, (lat, heading) in enumerate(records)]
    assert all(trusted[at + 2 :])


def test_the_parked_rule_passes_over_what_is_no_place():
    parked = ParkedHeadings()
    assert all(parked.trusts("car", time, 1.0, lon, 0.0) for time, lon in enumerate((1e308, -1e308)))


@pytest.mark.parametrize("burst", [1, 2, 5])
def test_two_feeds_in_different_frames_do_not_take_turns(burst):
    guarded, restarts = GuardedTrack("default", small_config()), []
    for time in range(80):
        place = {"lat": 1.0, "lon": 1.0} if (time - 1) // burst % 2 else {"sensor_x": 0.0, "sensor_y": 0.0}
        guarded.apply(Take("default", 0, NOW + time, Bearing(time, 45.0, **place), 256), effects := Effects())
        restarts += [time] if effects.restarted else []
        guarded = GuardedTrack.restore(guarded.save(), small_config())
    assert bool(restarts) == (burst > 1) and all(time < 40 for time in restarts)


@pytest.mark.parametrize("associates", [False, True])
@pytest.mark.parametrize("rate", [None, 1000.0])
def test_a_replay_leaves_a_misplaced_first_bearing_behind(associates, rate, caplog):
    good = [fields for _, fields in good_messages("globe", 20, 1)]
    bearings, refused = [Bearing(**fields) for fields in (FAULTS["x and y"](good[0]), *good)], []
    config = config_from_tables({"association": {"enabled": associates}, "filter": {"particles": 512}})
    *_, last = track_bearings(
        bearings, config, rate=rate, on_refused=lambda _, why: refused.append(why.cause)
    )
    assert last.time == NOW + 19 and last.lat == pytest.approx(50.366, abs=0.002)
    assert refused == ["mixed_frames"] and "starts again" in caplog.text


def lines(*messages):
    return [json.dumps({"sensor_x": 0, "sensor_y": 0} | each).encode() for each in messages]


def test_a_fault_in_a_reader_costs_one_message_and_is_logged_with_its_cause(monkeypatch, caplog):
    monkeypatch.setattr(MessageReader, "_read_object", lambda *_: 1 / 0)

    async def run():
        async with Daemon(small_config(), listen=LINES) as daemon:
            await asyncio.to_thread(
                send, daemon.addresses[0], lines({"az": 1}, {"time": 1, "bearing_deg": 4})
            )
            await until(lambda: daemon.health().accepted)
            assert daemon.health().refused == {"reader_failed": 1}

    asyncio.run(run())
    (record,) = [each for each in caplog.records if each.levelno == logging.WARNING]
    assert "ZeroDivisionError" in record.getMessage() and record.exc_info[0] is ZeroDivisionError


@pytest.mark.parametrize("headings", [1, 2])
def test_through_a_restart_a_stray_heading_is_forgotten_and_a_lost_compass_shows(tmp_path, headings):
    async def run(messages):
        async with Daemon(small_config(), listen=LINES, journal=tmp_path, http="127.0.0.1:0") as daemon:
            await asyncio.to_thread(send, daemon.addresses[0], messages)
            await until(lambda: daemon.counters.received == len(messages))
            await daemon.drain()
            return daemon.health().accepted, *(await monitored(daemon))[:2]

    asyncio.run(run([b'{"time": %d, "heading_deg": 90}' % time for time in range(headings)]))
    accepted, status, body = asyncio.run(run(lines({"time": 20, "bearing_deg": 4})))
    assert (accepted, status) == ((1, 200) if headings == 1 else (0, 503))
    assert headings == 1 or "stale_pose" in body["faults"]["input poses"]


@pytest.mark.parametrize("associates", [False, True])
@pytest.mark.parametrize("fault", ["x and y", "south", "far past"])
def test_the_journal_repeats_a_new_start(tmp_path, fault, associates):
    good = [fields for _, fields in good_messages("globe", 12, 1)]
    config = config_from_tables({"association": {"enabled": associates}, "filter": {"max_particles": 1024}})

    async def run(messages):
        async with Daemon(config, journal=tmp_path) as daemon:
            heard = Heard(daemon)
            for fields in messages:
                await daemon.feed(Bearing(**fields))
        return heard.finals

    finals = asyncio.run(run([FAULTS[fault](good[0]), good[0]])) + asyncio.run(run(good[1:]))
    assert finals[-1].time == NOW + 11
    assert list(map(encode, replay_journal(tmp_path))) == list(map(encode, finals))
