"""`tracker run` loses no output to a kill, a hang-up, or a standard stream that nobody reads."""

import contextlib
import gzip
import json
import os
import random
import signal
import subprocess
import sys
import threading
import time
import urllib.request
from xml.etree import ElementTree

import pytest
import zmq

from sim.benchmarks.cluster_servers import free_ports
from sim.benchmarks.daemon_process import TrackerProcess, wait_for
from tests.compatibility.release import BEARINGS
from tests.service.rig import changed, journal_lines, keys, send
from tracker.formats.read.estimates import read_estimates
from tracker.formats.write.writers import FORMATS
from tracker.messages import encode
from tracker.service.journal.replay import replay_journal

ACCEPTED = "tracker_bearings_accepted_total"
PLANAR, GEOGRAPHIC = ([each for each in BEARINGS if each.track == name] for name in ("plane", "globe"))


@pytest.fixture
def config(tmp_path):
    (tmp_path / "config.toml").write_text("[filter]\nmax_particles = 512\n[journal]\ncheckpoint_s = 0.1\n")
    return tmp_path / "config.toml"


def start(config, *options, **others):
    return TrackerProcess("run", "--config", config, "--listen", "tcp://127.0.0.1:0", *options, **others)


def track(daemon, stream):
    send(daemon.event("listening")["url"], stream)
    wait_for(lambda: daemon.metrics()[ACCEPTED] == len(stream), "the bearings")


def finals_in(path):
    """The tracks and times, read strictly: a torn record anywhere in the file fails."""
    text = (gzip.decompress if path.suffix == ".gz" else bytes)(path.read_bytes()).decode()
    if ".geojson" in path.suffixes:
        drawn = [feature["properties"] for feature in json.loads(text)["features"]]
        return {(each["track"], each["time"]) for each in drawn if each["kind"] == "ellipse"}
    if path.suffixes[0] in (".kml", ".gpx"):
        tracks, times = {
            ".kml": ("{*}Document/{*}Folder", ".//{*}Data[@name='time']/{*}value"),
            ".gpx": ("{*}trk", ".//{*}extensions/{*}time"),
        }[path.suffixes[0]]
        drawn = ElementTree.fromstring(text).findall(tracks)
        return {(each.findtext("{*}name"), float(at.text)) for each in drawn for at in each.findall(times)}
    if ".csv" in path.suffixes:
        assert len({line.count(",") for line in text.splitlines()}) == 1
    else:
        assert all(json.loads(line) for line in text.splitlines())
    return keys(read_estimates(path))


@contextlib.contextmanager
def sending(url, stream):
    """A sensor that sends for as long as the block lasts, whether or not anything receives."""
    stop = threading.Event()

    def run():
        with zmq.Context() as context, context.socket(zmq.PUSH) as socket:
            socket.linger = 0
            socket.connect(url)
            while not stop.wait(0.004):
                with contextlib.suppress(zmq.Again):
                    socket.send(encode(next(stream)), zmq.NOBLOCK)

    thread = threading.Thread(target=run)
    thread.start()
    try:
        yield
    finally:
        stop.set()
        thread.join()


EVERY_FORMAT = list({id(kind): f"out{suffix}" for suffix, kind in reversed(FORMATS.items())}.values())
PACKED = [f"{name}.gz" for name in EVERY_FORMAT] if "TRACKER_KILLS" in os.environ else ["out.jsonl.gz"]


@pytest.mark.parametrize("name", EVERY_FORMAT + PACKED)
def test_no_final_is_missing_after_kills_at_random_moments(tmp_path, config, name):
    generator, out, journal = random.Random(name), tmp_path / name, tmp_path / "journal"
    # Forty tracks, so that none has more ellipses than a map draws.
    stream = (
        changed(GEOGRAPHIC[count // 40 % 2], track=f"t{count % 40}", time=count / 40, seq=None)
        for count in range(10**6)
    )
    for _ in range(int(os.environ.get("TRACKER_KILLS", 2))):
        with start(config, "--out", out, "--journal", journal, http=False) as daemon:
            url, known = daemon.event("listening")["url"], len(journal_lines(journal, "delivered"))
            with sending(url, stream):
                wait_for(lambda known=known: len(journal_lines(journal, "delivered")) > known + 1, "finals")
                time.sleep(generator.uniform(0, 0.3))
                daemon.stop(signal.SIGKILL)
    with start(config, "--out", out, "--journal", journal, http=False) as daemon:
        daemon.event("listening")
        assert daemon.stop() == 0
    taken = {(line["track"], line["bearing"]["time"]) for line in journal_lines(journal, "bearing")}
    assert finals_in(out) == keys(replay_journal(journal)) == taken


def test_a_hang_up_leaves_the_map_and_a_planar_track_never_stops_it(tmp_path, config):
    out, options = tmp_path / "out.geojson", ["--journal", tmp_path / "journal"]
    for part in (slice(0, 5), slice(5, 10)):
        with start(config, "--out", out, *options) as daemon:
            track(daemon, PLANAR[part] + GEOGRAPHIC[part])
            daemon.process.send_signal(signal.SIGHUP)
            time.sleep(0.005)
            assert daemon.stop(signal.SIGHUP) == 0
        assert "'plane' is on a plane" in daemon.log
        assert finals_in(out) == keys(GEOGRAPHIC[: part.stop])


def test_under_nohup_a_hang_up_is_ignored(config):
    before = signal.signal(signal.SIGHUP, signal.SIG_IGN)
    try:
        daemon = start(config)
    finally:
        signal.signal(signal.SIGHUP, before)
    with daemon:
        daemon.wait_until_ready().process.send_signal(signal.SIGHUP)
        track(daemon, PLANAR)
        assert daemon.get("/healthz")[0] == 200


def test_a_daemon_that_is_turned_away_leaves_the_output_of_the_running_one(tmp_path, config):
    options = ["--out", tmp_path / "out.jsonl", "--journal", tmp_path / "journal"]
    with start(config, *options) as running:
        running.wait_until_ready()
        (tmp_path / "out.jsonl").write_bytes(b'{"v":1,"track":"being writ')
        with start(config, *options) as second:
            assert second.process.wait(120) == 1
    assert (tmp_path / "out.jsonl").read_bytes() == b'{"v":1,"track":"being writ'


def test_a_named_pipe_that_nobody_opens_stops_neither_tracking_nor_the_exit(tmp_path, config):
    os.mkfifo(tmp_path / "pipe.jsonl")
    with start(config, "--out", tmp_path / "pipe.jsonl") as daemon:
        track(daemon, PLANAR[:3])
        assert daemon.stop() == 0
    assert daemon.event("unsent")["count"] == 3


def test_a_reader_that_closes_standard_output_is_a_failure_and_its_finals_stay_owed(tmp_path, config):
    with start(config, "--journal", tmp_path / "journal", stdout=subprocess.PIPE) as daemon:
        daemon.process.stdout.close()
        send(daemon.event("listening")["url"], PLANAR[:1])
        assert daemon.process.wait(60) == 1
    assert "cannot write estimates to standard output: its reader has closed it" in daemon.log
    with start(config, "--journal", tmp_path / "journal", "--out", tmp_path / "out.csv") as daemon:
        daemon.event("listening")
        assert daemon.stop() == 0
    assert finals_in(tmp_path / "out.csv") == keys(PLANAR[:1])


def test_a_standard_output_that_was_never_open_is_a_failure():
    command = ["sh", "-c", 'exec "$0" -m tracker run --listen tcp://127.0.0.1:0 >&-', sys.executable]
    done = subprocess.run(command, stderr=subprocess.PIPE, text=True, timeout=120)
    assert (done.returncode, done.stderr.startswith("Error: standard output is closed")) == (1, True)


def test_an_unread_standard_error_stops_neither_tracking_nor_healthz_nor_the_exit(tmp_path, config):
    reading, writing = os.pipe()
    os.set_blocking(writing, False)
    with contextlib.suppress(BlockingIOError):
        while True:
            os.write(writing, b"\n" * 4096)
    os.set_blocking(writing, True)
    url, (port,), out = f"ipc://{tmp_path}/in", free_ports(1), tmp_path / "out.jsonl"
    options = ["--config", config, "--listen", url, "--http", f"127.0.0.1:{port}", "--out", out]
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))

    def is_healthy():
        with contextlib.suppress(OSError), direct.open(f"http://127.0.0.1:{port}/healthz", timeout=30):
            return True

    with subprocess.Popen([sys.executable, "-m", "tracker", "run", *options], stderr=writing) as daemon:
        try:
            wait_for(is_healthy, "/healthz")
            send(url, [b"not a bearing", *PLANAR[:5]])
            wait_for(lambda: out.read_bytes().count(b'"final":true') == 5, "the finals")
            daemon.terminate()
            assert daemon.wait(60) == 0
        finally:
            daemon.kill()
            os.close(reading)
            os.close(writing)


def test_a_log_that_overflows_says_how_much_it_lost():
    code = """if True:
        import logging, sys
        from tracker.cli.standard_error import unblock_standard_error
        logging.basicConfig(format="%(message)s")
        unblock_standard_error()
        for _ in range(3000):
            logging.warning("x" * 999)
        print("written", flush=True)
        sys.stdin.read()
    """
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    with subprocess.Popen([sys.executable, "-c", code], text=True, **pipes) as process:
        assert process.stdout.readline() == "written\n"
        kept = 0
        while (line := process.stderr.readline()).startswith("x"):
            kept += 1
    assert line.startswith(f"{3000 - kept} lines of this log were lost")
