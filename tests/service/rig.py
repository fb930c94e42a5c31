"""What the service's tests share: a cheap config, streams of bearings, and real brokers."""

import asyncio
import getpass
import json
import signal
import subprocess
import threading
import time

import aiohttp
import msgspec
from paho.mqtt import client as paho

from sim.benchmarks.cluster_servers import free_ports, is_listening
from sim.benchmarks.daemon_process import wait_for
from sim.scenarios import stations
from tracker.config import config_from_tables, config_tables, load_config, shipped_configs
from tracker.service.daemon import Daemon
from tracker.service.transports.sender import open_sender


def small_config(**tables):
    """The paper's model with few particles. Each keyword adds keys to a table."""
    base = config_tables(load_config("paper"))
    base["filter"]["max_particles"] = 2048
    return config_from_tables(base | {name: base[name] | keys for name, keys in tables.items()})


def config_file(folder, extra=""):
    path = folder / "config.toml"
    path.write_text(f"{shipped_configs()['paper'].read_text()}\n[filter]\nmax_particles = 2048\n{extra}\n")
    return path


def bearings(length, tracks=1, **changes):
    """Two stations, one bearing at each time, and a `seq` for each station."""
    counts = {}
    plan = {"together": False, "rate": 10.0} | changes
    listed = stations(3, tracks=tracks, length=length, **plan).bearings
    for index, bearing in enumerate(listed):
        counts[bearing.sensor] = counts.get(bearing.sensor, -1) + 1
        listed[index] = changed(bearing, seq=counts[bearing.sensor])
    return listed


changed = msgspec.structs.replace


def keys(items):
    return {(item.track, item.time) for item in items}


def send(url, messages, config=None):
    with open_sender(url, config) as sender:
        for message in messages:
            sender.send(message)


class Heard(list):
    """Every estimate of a daemon in this process."""

    def __init__(self, daemon):
        daemon.subscribe(lambda estimate, _: self.append(estimate))

    @property
    def finals(self):
        return [estimate for estimate in self if estimate.final]


def track_live(stream, config=None, gap_s=0.0, **options):
    """Feed a daemon from its start to its stop. Returns it, and what it published."""

    async def run():
        daemon = Daemon(config or small_config(), **options)
        heard = Heard(daemon)
        async with daemon:
            for bearing in stream:
                await daemon.feed(bearing)
                if gap_s:
                    await daemon.drain()
                    await asyncio.sleep(gap_s)
        return daemon, heard

    return asyncio.run(run())


async def feed_at_leisure(daemon, stream):
    """Each bearing waits for its final, and the daemon sees no load however busy the machine is."""
    heard, daemon.scheduler.workload.measure = Heard(daemon), lambda: None
    for bearing in stream:
        await daemon.feed(bearing)
        await until(lambda: (bearing.track, bearing.time) in keys(heard.finals[-1:]))  # noqa: B023
    return heard


async def until(condition, timeout_s=60.0):
    deadline = time.monotonic() + timeout_s
    while not condition():
        assert time.monotonic() < deadline, "timed out"
        await asyncio.sleep(0.01)


async def monitored(service, headers=None):
    """What a monitor sees: the status and body of /healthz, and the text of /metrics."""
    async with aiohttp.ClientSession(service.http_url, headers=headers) as session:
        health, metrics = await session.get("/healthz"), await session.get("/metrics")
        return health.status, await health.json(), await metrics.text()


async def shows(service, role, name, cause):
    """Wait until the link fails for this cause (None: until all work), and check that a monitor is told."""
    async with asyncio.timeout(60):
        while True:
            status, body, metrics = await monitored(service)
            is_told = cause in body.get("faults", {}).get(f"{role} {name}", "") if cause else status == 200
            if is_told and f'tracker_{role}_up{{{role}="{name}"}} {float(not cause)}' in metrics:
                assert status == (503 if cause else 200)
                return
            await asyncio.sleep(0.05)


def journal_lines(folder, op=None):
    text = b"".join(path.read_bytes().rpartition(b"\n")[0] + b"\n" for path in sorted(folder.glob("*.jsonl")))
    return [line for line in map(json.loads, filter(None, text.split(b"\n"))) if op in (None, line["op"])]


class Mosquitto:
    def __init__(self, program, folder, settings="allow_anonymous true"):
        (self.port,) = free_ports(1)
        self.url = f"mqtt://127.0.0.1:{self.port}"
        self._command = [program, "-c", folder / "mosquitto.conf"]
        self._process = None
        (folder / "mosquitto.conf").write_text(
            f"user {getpass.getuser()}\nlog_dest file {folder}/mosquitto.log\nmax_queued_messages 100000\n"
            f"persistence true\npersistence_location {folder}/\nlistener {self.port} 127.0.0.1\n{settings}\n"
        )

    def start(self):
        self._process = subprocess.Popen(self._command)
        wait_for(lambda: is_listening(self.port), "mosquitto", 30)
        return self

    def reload(self):
        self._process.send_signal(signal.SIGHUP)

    def stop(self):
        if self._process:
            self._process.terminate()
            self._process.wait()


class MqttPeer:
    """An independent client with a lasting session, which subscribes and reconnects by itself."""

    def __init__(self, port, topic):
        self.messages = []
        subscribed = threading.Event()
        self.client = paho.Client(paho.CallbackAPIVersion.VERSION2, f"peer{id(self)}", clean_session=False)
        self.client.on_connect = lambda client, *_: client.subscribe(topic, qos=1)
        self.client.on_subscribe = lambda *_: subscribed.set()
        self.client.on_message = lambda _client, _data, message: self.messages.append(message)
        self.client.reconnect_delay_set(0.1, 0.2)
        self.client.connect("127.0.0.1", port)
        self.client.loop_start()
        assert subscribed.wait(30)

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.client.disconnect()
        self.client.loop_stop()

    @property
    def finals(self):
        return [message for message in list(self.messages) if b'"final":true' in message.payload]
