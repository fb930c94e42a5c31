"""The routes, over real loopback sockets."""

import contextlib
import csv
import http.client
import io
import itertools
import json
import socket
from urllib.parse import quote

import numpy as np
import pytest

from tests.views.scripted import ScriptedDaemon, estimate
from tracker.config import Config
from tracker.config.http import TOKEN_VARIABLE, Http
from tracker.errors import ConfigError
from tracker.formats.read.truth import TruthTrack
from tracker.messages import encode
from tracker.views import stream
from tracker.views.dashboard import dashboard


def get(daemon, path, method="GET", **headers):
    connection = http.client.HTTPConnection("127.0.0.1", daemon.port, timeout=30)
    connection.request(method, path, headers={"Connection": "close", **headers})
    return connection.getresponse()


def events(response):
    """Each event as (name or None, data)."""
    name = None
    for line in response:
        if line.startswith(b"event: "):
            name = line[7:].strip().decode()
        elif line.startswith(b"data: "):
            yield name, json.loads(line[6:])
            name = None


def test_events_are_the_plain_estimates_to_the_last():
    sent = [estimate(1, final=False), estimate(1), estimate(2, track="two\nlines")]
    with ScriptedDaemon() as daemon:
        daemon.publish([estimate(0)])
        everything, one = get(daemon, "/events"), get(daemon, "/events?track=two%0Alines")
        daemon.publish(sent)
    assert everything.headers["Content-Type"] == "text/event-stream"
    assert list(events(everything)) == [(None, json.loads(encode(each))) for each in sent]
    assert [data["time"] for _, data in events(one)] == [2]


def test_the_page_gets_history_truth_cloud_and_health():
    def truth(one):
        return (one.time, 7) if one.time > 2 else None

    with ScriptedDaemon(Config(http=Http(history=3)), truth) as daemon:
        daemon.publish([*map(estimate, range(5)), estimate(9, track="other")])
        seen = {}
        for name, data in events(get(daemon, "/events?page=1&track=default")):
            seen.setdefault(name, []).append(data)
            if {"tracks", "cloud"} <= seen.keys():
                break
    assert [data["time"] for data in seen[None]] == [2, 3, 4]
    assert seen["truth"] == [
        {"time": time, "name": "", "state": [time, 7], "spot": [time, 7]} for time in (3, 4)
    ]
    assert seen["cloud"][0]["time"] == 4 and len(seen["cloud"][0]["points"]) == 400
    assert seen["status"][0]["health"]["ready"]
    assert seen["tracks"] == [["default", "other"]]


def test_an_outline_follows_each_change_and_repeats_no_row():
    with ScriptedDaemon() as daemon:
        daemon.publish(map(estimate, range(5)))
        seen = events(get(daemon, "/events?page=1&track=default"))
        outlines = (data for name, data in seen if name == "outline")
        assert [rows[0][:2] for rows in next(outlines)["rows"]] == [[time, 5 * time] for time in range(5)]
        daemon.publish([estimate(500)])
        later = next(outlines)
    assert [rows[0][0] for rows in later["rows"]] == later["legs"] == later["starts"][0] == [500]


def test_a_page_gets_a_sample_of_a_flood_and_then_all_of_it():
    with ScriptedDaemon() as daemon:
        seen = events(get(daemon, "/events?page=1&track=default"))
        assert next(seen)[0] == "start"
        daemon.publish(map(estimate, range(500)))
        sample = [
            data["time"]
            for name, data in itertools.takewhile(lambda one: one[0] != "start", seen)
            if not name
        ]
        assert sample == [99, 199, 299, 399, 499]
        times = (data["time"] for name, data in seen if not name)
        assert list(itertools.islice(times, 500)) == list(range(500))


def test_an_unusable_truth_is_reported_once_and_the_page_goes_on(caplog):
    globe = TruthTrack(np.zeros(1), np.zeros((1, 2)), geographic=True)
    with ScriptedDaemon(truth=lambda one: globe.in_frame(one.time, one.origin)[0]) as daemon:
        daemon.publish(map(estimate, range(2)))
        seen = events(get(daemon, "/events?page=1&track=default"))
        before = list(itertools.takewhile(lambda event: event[0] != "status", seen))
    assert [data["time"] for name, data in before if name in (None, "truth")] == [0, 1]
    assert caplog.text.count("the truth is in lat and lon") == 1


def test_a_reader_that_falls_behind_is_told_what_it_lost():
    with ScriptedDaemon() as daemon:
        seen = events(get(daemon, "/events"))
        daemon.publish([estimate(0)] * 10 + [estimate(1)] * stream.BACKLOG)
        assert next(seen) == ("dropped", {"estimates": 10})
        assert next(seen)[1]["time"] == 1


def test_a_stalled_reader_delays_neither_other_readers_nor_shutdown():
    with ScriptedDaemon() as daemon, socket.socket() as stalled:
        stalled.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)
        stalled.connect(("127.0.0.1", daemon.port))
        stalled.sendall(b"GET /events HTTP/1.1\r\nHost: localhost\r\n\r\n")
        assert stalled.recv(12) == b"HTTP/1.1 200"
        seen = events(get(daemon, "/events"))
        for time in range(8):
            daemon.publish([estimate(time, track="n" * 20_000)] * 100)
            assert [next(seen)[1]["time"] for _ in range(100)] == [time] * 100
        daemon.stop()
        stalled.settimeout(30)
        received = 0
        with contextlib.suppress(ConnectionError):
            while chunk := stalled.recv(1 << 20):
                received += len(chunk)
    assert received < 800 * 20_000


def test_streams_are_limited():
    with ScriptedDaemon(Config(http=Http(streams=1))) as daemon:
        first, second = get(daemon, "/events"), get(daemon, "/events")
        assert (first.status, second.status) == (200, 503)
        assert b"--set http.streams=2" in second.read()


def test_the_download_keeps_a_name_as_text():
    name = '=1+1,"é"'
    with ScriptedDaemon() as daemon:
        daemon.publish([estimate(1, track=name), estimate(2, track=name), estimate(3)])
        response = get(daemon, f"/history.csv?track={quote(name)}")
        rows = list(csv.DictReader(io.StringIO(response.read().decode("utf-8-sig"), newline="")))
        assert get(daemon, "/history.csv?track=nobody").status == 404
        assert get(daemon, "/history.csv").read().count(b"simcmc") == 3
    assert response.headers["Content-Disposition"] == 'attachment; filename="track-_1_1_.csv"'
    assert [(row["track"], float(row["x"])) for row in rows] == [(f"'{name}", 5), (f"'{name}", 10)]


def test_serves_only_its_own_files_and_takes_no_writes():
    with ScriptedDaemon() as daemon:
        assert "default-src 'none'; script-src 'self';" in get(daemon, "/").headers["Content-Security-Policy"]
        assert b"plotly.js v" in get(daemon, "/static/plotly.min.js").read()
        assert get(daemon, "/static/..%2Fdashboard.py").status == 404
        assert get(daemon, "/events", "POST").status == 405


def test_the_host_header_is_checked():
    with ScriptedDaemon(Config(http=Http(allowed_hosts=("ops.example",)))) as daemon:
        for host in ("localhost:9", "[::1]:80", "Ops.Example"):
            assert get(daemon, "/", Host=host).status == 200
        for host in ("other.example", "localhost.example"):
            assert get(daemon, "/", Host=host).status == 403


def test_a_token_guards_all_but_healthz(tmp_path):
    (tmp_path / "token").write_text("sésame\n", encoding="utf-8")
    with ScriptedDaemon(Config(http=Http(token_file=str(tmp_path / "token")))) as daemon:
        for path in ("/", "/events", "/history.csv", "/metrics", "/?token=wrong", "/?token="):
            assert get(daemon, path).status == 401
        assert get(daemon, "/healthz").status == 200
        assert get(daemon, "/", Authorization="Bearer sésame".encode()).status == 200
        assert get(daemon, "/", Authorization=b"Bearer \xff").status == 401
        entry = get(daemon, "/?track=a%26b&token=s%C3%A9same")
        assert (entry.status, entry.headers["Location"]) == (303, "./?track=a%26b")
        assert "HttpOnly" in entry.headers["Set-Cookie"]
        assert get(daemon, "/history.csv", Cookie=entry.headers["Set-Cookie"].split(";")[0]).status == 200


def test_a_missing_or_empty_token_is_an_error(tmp_path, monkeypatch):
    settings = Http(token_file=str(tmp_path / "absent"))
    with pytest.raises(ConfigError, match=r"http\.token_file.*absent"):
        settings.token()
    monkeypatch.setenv(TOKEN_VARIABLE, " ")
    with pytest.raises(ConfigError, match=f"{TOKEN_VARIABLE}: the token is empty"):
        settings.token()
    monkeypatch.setenv(TOKEN_VARIABLE, "first")
    assert settings.token() == "first"


def test_warns_of_a_wide_address_without_a_token(caplog):
    for address in ("127.0.0.1:8080", "8080", "http://localhost:8080/", "[::1]:8080"):
        dashboard(Config(), address)
    assert not caplog.text
    dashboard(Config(), "0.0.0.0:8080")
    assert TOKEN_VARIABLE in caplog.text
