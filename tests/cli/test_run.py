"""`tracker run` as a process."""

import json
import resource
import signal
import subprocess
import sys

import pytest
from click.testing import CliRunner

from sim.benchmarks.daemon_process import TrackerProcess, wait_for
from tests.service.rig import bearings, config_file, keys, send
from tracker.cli.main import main
from tracker.config import Config, load_config
from tracker.formats.read.estimates import read_estimates
from tracker.messages import encode
from tracker.service.journal.replay import replay_journal

ACCEPTED = "tracker_bearings_accepted_total"


def start(tmp_path, *options, **others):
    return TrackerProcess(
        "run", "--config", config_file(tmp_path), "--listen", "tcp://127.0.0.1:0", *options, **others
    )


def feed(daemon, messages):
    send(daemon.event("listening")["url"], messages)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_ends_it_cleanly_with_every_final_on_standard_output(tmp_path, number):
    stream = bearings(200)
    with (tmp_path / "out.jsonl").open("wb") as out, start(tmp_path, stdout=out) as daemon:
        feed(daemon.wait_until_ready(), [b"{", *stream])
        wait_for(lambda: daemon.metrics()["tracker_bearings_received_total"] == 201, "the bearings")
        metrics = daemon.metrics()
        assert daemon.stop(number) == 0
    assert keys(read_estimates(tmp_path / "out.jsonl")) == keys(stream)
    assert daemon.event("refused")["cause"] == "not_json"
    assert "text" not in {event["event"] for event in daemon.events}
    assert metrics['tracker_bearings_refused_total{cause="not_json"}'] == 1
    assert metrics["tracker_first_estimate_latency_seconds_count"] == metrics[ACCEPTED]
    assert metrics[ACCEPTED] + metrics["tracker_queue_depth"] == 200


def test_a_reader_that_stalls_stops_neither_tracking_nor_the_exit(tmp_path):
    with start(tmp_path, stdout=subprocess.PIPE) as daemon, daemon.process.stdout:
        feed(daemon, bearings(500))
        wait_for(lambda: daemon.metrics()[ACCEPTED] == 500, "the bearings")
        assert daemon.stop() == 0
    assert daemon.event("unsent")["output"] == "standard output"


def test_out_is_added_to_and_the_journal_replays_from_the_command_line(tmp_path):
    stream, out, journal = bearings(20), tmp_path / "out.jsonl", tmp_path / "journal"
    for part in (stream[:10], stream[10:]):
        with start(tmp_path, "--out", out, "--journal", journal) as daemon:
            feed(daemon, part)
            wait_for(lambda: daemon.metrics()[ACCEPTED] == 10, "the bearings")
            assert daemon.stop() == 0
    finals = [line for line in out.read_text().splitlines() if json.loads(line)["final"]]
    assert len(finals) == 20
    assert CliRunner().invoke(main, ["replay", str(journal)]).stdout.splitlines() == finals


@pytest.mark.skipif(not hasattr(resource, "prlimit"), reason="needs Linux's prlimit")
def test_a_full_disk_stops_it_with_a_message_and_an_intact_journal(tmp_path):
    stream, journal = bearings(100), tmp_path / "journal"
    with (
        start(tmp_path, "--journal", journal, stdout=subprocess.PIPE) as daemon,
        daemon.process.stdout as out,
    ):
        feed(daemon, stream[:10])
        wait_for(lambda: daemon.metrics()[ACCEPTED] == 10, "the bearings")
        resource.prlimit(daemon.process.pid, resource.RLIMIT_FSIZE, (10_000, 10_000))
        feed(daemon, stream[10:])
        published = {line for line in out.read().splitlines() if b'"final":true' in line}
        assert daemon.process.wait(60) == 1
    assert f"Error: cannot write the journal in {journal}: File too large" in daemon.log
    assert "Traceback" not in daemon.log
    assert len(published) >= 9
    assert published <= set(map(encode, replay_journal(journal)))
    with start(tmp_path, "--journal", journal) as daemon:
        assert daemon.event("resumed")["tracks"] == 1


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["run", "--listen", "smtp://127.0.0.1:1"], "must start with tcp://"),
        (["run", "--http", "nowhere"], "expected HOST:PORT"),
        (["run", "--listen", "tcp://127.0.0.1:0", "--publish", "mqtt://127.0.0.1/a/#"], "wildcards"),
        (["run", "--journal", __file__], "not a folder"),
        (["worker", "--nats", "mqtt://127.0.0.1/a"], "must start with nats://"),
    ],
)
def test_bad_usage_exits_2_with_the_cause(arguments, cause):
    done = subprocess.run(
        [sys.executable, "-m", "tracker", *arguments], capture_output=True, text=True, timeout=60
    )
    assert (done.returncode, cause in done.stderr, "Traceback" in done.stderr) == (2, True, False)


def test_worker_without_the_extra_says_what_to_install():
    code = "import sys; sys.modules['nats'] = None; from tracker.cli.main import main; main()"
    command = [sys.executable, "-c", code, "worker", "--nats", "nats://127.0.0.1"]
    done = subprocess.run(command, capture_output=True, text=True, timeout=60)
    assert (done.returncode, "anytime-tracker[cluster]" in done.stderr) == (2, True)


def test_the_shipped_daemon_config_states_the_defaults():
    shipped, default = load_config("daemon"), Config()
    for table in ("limits", "journal", "mqtt", "zeromq", "cluster"):
        assert getattr(shipped, table) == getattr(default, table)
