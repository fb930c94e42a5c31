"""`kraken://` against a local server that repeats itself, writes half a page, and goes away."""

import asyncio
from pathlib import Path

import pytest
from geographiclib.geodesic import Geodesic

from tests.service.rig import Heard, shows, until
from tests.service.transports.kraken_server import FOX, KrakenServer, drive, log_line, xml
from tracker.config import load_config
from tracker.formats.read.recording import read_recording
from tracker.messages import encode
from tracker.service.daemon import Daemon
from tracker.service.journal.replay import journal_bearings, replay_journal
from tracker.service.transports import kraken
from tracker.service.transports.kraken import MAX_PAGE_BYTES


def config(*settings):
    quick = ["filter.max_particles=1024", "input.kraken_poll_s=0.02", "limits.clock_tolerance_s=1000"]
    return load_config("kraken", settings=[*quick, *settings])


def poll(pages, folder, *settings):
    """The bearings that were journalled, the refusals and the finals."""

    async def run(server):
        async with Daemon(config(*settings), listen=[server.url], journal=folder) as daemon:
            heard = Heard(daemon)
            await until(lambda: server.is_read)
        return list(journal_bearings(folder)), daemon.health().refused, heard.finals

    with KrakenServer(pages) as server:
        return asyncio.run(run(server))


def as_logged(records, folder):
    (folder / "log.csv").write_text("".join(map(log_line, records)))
    return list(read_recording(folder / "log.csv"))


@pytest.mark.parametrize("spelled", [log_line, lambda record: log_line(record, is_raw=False), xml])
def test_every_spelling_gives_each_bearing_once_through_repeats_and_half_written_pages(spelled, tmp_path):
    records, pages = list(drive(30)), [""]
    for index, page in enumerate(map(spelled, records)):
        cut = page[: (30, 130, len(page) // 2)[index % 3]]
        pages += [[page, page], [cut, cut, page], [(cut, len(page)), page], [page + page[-40:]]][index % 4]
    bearings, refused, finals = poll(pages, tmp_path / "journal")
    assert bearings == as_logged(records, tmp_path)
    assert refused == {"cut_short": 15 if spelled is xml else 22}
    assert Geodesic.WGS84.Inverse(finals[-1].lat, finals[-1].lon, *FOX)["s12"] < 200
    assert list(map(encode, replay_journal(tmp_path / "journal"))) == list(map(encode, finals))


@pytest.mark.parametrize("reader", ["page_records", "encode_converted"])
def test_a_fault_in_a_reader_costs_only_its_page(reader, monkeypatch, tmp_path):
    faults, sound = [ZeroDivisionError()], getattr(kraken, reader)

    def read(item):
        if faults:
            raise faults.pop()
        return sound(item)

    monkeypatch.setattr(kraken, reader, read)
    bearings, refused, _ = poll(list(map(log_line, drive(3))), tmp_path)
    assert (len(bearings), refused) == (2, {"reader_failed": 1})


def test_frequencies_are_tracks_and_a_record_in_two_spellings_counts_once(tmp_path):
    pairs = list(zip(drive(3), drive(3, hertz=433_920_100), strict=True))
    pages = [page for first, second in pairs for page in (log_line(first) + log_line(second), xml(first))]
    bearings, refused, _ = poll(pages, tmp_path)
    assert (sorted(each.track for each in bearings), refused) == (["145.500MHz"] * 3 + ["433.920MHz"] * 3, {})


@pytest.mark.parametrize("spelled", [log_line, xml])
def test_thresholds_are_in_decibels_whatever_the_page(spelled, tmp_path):
    changes = [
        {"confidence": 3.0, "power": -70.0},
        {"confidence": 2.9},
        {"power": -70.1},
        {"lat": 0, "lon": 0},
    ]
    pages = [spelled(record | change) for record, change in zip(drive(4), changes, strict=True)]
    bearings, refused, _ = poll(pages, tmp_path, "input.at_least={confidence=3,power=-70}")
    assert (len(bearings), refused) == (1, {"below_threshold": 2, "no_fix": 1})


def test_weak_records_bring_a_warning_and_another_feeds_settings_do_not_apply(tmp_path, caplog):
    records = [record | {"confidence": 0.5} for record in drive(40)]
    other = "input.columns.bearing_deg=azimuth", "input.zero=east"
    assert poll(map(xml, records), tmp_path / "journal", *other)[0] == as_logged(records, tmp_path)
    assert "40 of the last 40 records have a confidence below 1.5" in caplog.text


def test_a_parked_cars_heading_is_not_trusted(tmp_path):
    path = Path(__file__).parents[2] / "cases" / "kraken_stopped.csv"
    bearings, refused, _ = poll(path.read_text().splitlines(keepends=True), tmp_path)
    recording = read_recording(path)
    assert (bearings, refused) == (list(recording), recording.skipped.counts)
    assert refused["parked"] > 10


@pytest.mark.parametrize(
    ("angle", "expected"), [(None, [10, 11]), ("compass", [10, 11]), ("raw", [350, 349])]
)
def test_the_kerberos_page_has_only_an_angle_that_may_turn_either_way(tmp_path, caplog, angle, expected):
    pages = [
        f"<DATA>\n<DOA>{angle}</DOA>\n<CONF>500</CONF>\n<PWR>60</PWR>\n</DATA>" for angle in (9, 10, 10, 11)
    ]
    placed = "sensors.default.x=0", "sensors.default.y=0"
    assert poll(pages, tmp_path / "a", *placed)[1] == {"missing_field": 3}
    stated = [f"input.kraken_angle={angle}"] if angle else []
    bearings, refused, _ = poll(pages, tmp_path / "b", *placed, *stated, "input.arrival_time=true")
    assert ([each.bearing_deg for each in bearings], refused) == (expected, {"retained": 1})
    assert ("--set input.kraken_angle=raw" in caplog.text) == (angle is None)


def test_two_receivers_in_auto_vfo_mode_feed_one_track(tmp_path):
    async def run(urls):
        async with Daemon(config(), listen=urls, journal=tmp_path) as daemon:
            await until(lambda: daemon.counters.received == 2)

    pages = [log_line(next(drive(1, hertz, str(hertz)))) for hertz in (145_499_400, 145_501_200)]
    with KrakenServer(pages[:1]) as one, KrakenServer(pages[1:]) as other:
        asyncio.run(run([one.url, other.url]))
    first, second = journal_bearings(tmp_path)
    assert first.track == second.track


def test_each_fault_shows_and_passes():
    lines = map(log_line, drive(9))
    with KrakenServer() as server:
        pass

    async def run():
        async with Daemon(config(), listen=[server.url], http="127.0.0.1:0") as daemon:
            await shows(daemon, "input", server.url, "Connection refused")
            faults = {404: "HTTP 404", 302: "HTTP 302", "<html>": "no KrakenSDR record"}
            with server:
                for page, cause in (faults | {"x" * (MAX_PAGE_BYTES + 1): "beyond the limit"}).items():
                    server.show(page)
                    await shows(daemon, "input", server.url, cause)
                    server.show(next(lines))
                    await shows(daemon, "input", server.url, None)
            await shows(daemon, "input", server.url, "Connection refused")
            with server:
                server.show(next(lines))
                await until(lambda: daemon.health().accepted == 5)
                await shows(daemon, "input", server.url, None)
            assert daemon.health().refused == {"cut_short": 1}

    asyncio.run(run())


def test_two_receivers_with_one_name_bring_a_warning(caplog):
    async def run(urls):
        async with Daemon(config(), listen=urls) as daemon:
            await until(lambda: daemon.health().accepted == 2)

    first, second = map(log_line, drive(2, station="NOCALL"))
    with KrakenServer([first]) as one, KrakenServer([second]) as other:
        asyncio.run(run([one.url, other.url]))
    assert "are both station 'NOCALL'" in caplog.text
