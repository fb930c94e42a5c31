"""The daemon in this process, with real ZeroMQ sockets."""

import asyncio
import json
import random

import pytest
import zmq
from hypothesis import given, settings
from hypothesis import strategies as st

from sim.benchmarks.cluster_servers import free_ports
from tests.service.rig import Heard, bearings, changed, keys, send, shows, small_config, track_live, until
from tracker.errors import ConfigError, RunError
from tracker.messages import encode
from tracker.service.daemon import Daemon

ANY_PORT = "tcp://127.0.0.1:0"


@pytest.fixture
def new_socket():
    context, sockets = zmq.Context(), []

    def make(kind):
        sockets.append(context.socket(kind))
        sockets[-1].rcvtimeo = sockets[-1].sndtimeo = 30_000
        return sockets[-1]

    yield make
    context.destroy(0)


async def joined(subscriber, daemon):
    """A PUB drops what is sent before a subscriber has joined, so probe until something comes."""
    for bearing in bearings(3000):
        await daemon.feed(changed(bearing, track="probe", sensor="probe"))
        await asyncio.sleep(0.02)
        if subscriber.poll(0):
            return
    pytest.fail("the subscriber never joined")


def test_pull_sub_and_ipc_feed_one_daemon_and_pub_carries_two_frames(new_socket, tmp_path_factory):
    stream, folder = bearings(20, tracks=3), tmp_path_factory.mktemp("ipc")
    parts = [[each for each in stream if each.track == f"target{number}"] for number in (1, 2, 3)]
    sensor, subscriber = new_socket(zmq.XPUB), new_socket(zmq.SUB)
    listen = [
        ANY_PORT,
        f"ipc://{folder}/in",
        f"zmq+sub://127.0.0.1:{sensor.bind_to_random_port('tcp://127.0.0.1')}",
    ]

    async def run():
        async with Daemon(small_config(), listen=listen, publish=[ANY_PORT]) as daemon:
            subscriber.subscribe(b"")
            subscriber.connect(daemon.outputs[0].name)
            await joined(subscriber, daemon)
            for address, part in zip(daemon.addresses[:2], parts, strict=False):
                await asyncio.to_thread(send, address, part)
            await asyncio.to_thread(sensor.recv)
            for bearing in parts[2]:
                sensor.send_multipart([b"topic", encode(bearing)])
            await until(lambda: all(daemon.health(f"target{n}").sensors for n in (1, 2, 3)))
            await until(
                lambda: sum(s.accepted for n in (1, 2, 3) for s in daemon.health(f"target{n}").sensors) == 60
            )

    asyncio.run(run())
    waiting = keys(stream)
    while waiting:
        name, body = subscriber.recv_multipart()
        estimate = json.loads(body)
        assert name.decode() == estimate["track"]
        waiting -= {(estimate["track"], estimate["time"])} if estimate["final"] else set()


def test_a_sub_survives_a_huge_frame(new_socket):
    sensor = new_socket(zmq.PUB)
    url = f"zmq+sub://127.0.0.1:{sensor.bind_to_random_port('tcp://127.0.0.1')}"
    stream = iter(bearings(5000))

    async def run():
        async with Daemon(small_config(), listen=[url]) as daemon:
            for wanted in (1, 60):
                while daemon.health().accepted < wanted:
                    sensor.send(encode(next(stream)))
                    await asyncio.sleep(0.005)
                sensor.send(bytes(2 << 20))

    asyncio.run(run())


@pytest.mark.parametrize("fault", ["curve", "kind"])
def test_a_sub_says_that_a_handshake_failed_and_joins_the_next_sensor(new_socket, fault):
    address = f"127.0.0.1:{free_ports(1)[0]}"
    url, wrong = f"zmq+sub://{address}", new_socket(zmq.PUB if fault == "curve" else zmq.PUSH)
    if fault == "curve":
        wrong.curve_secretkey, wrong.curve_server = zmq.curve_keypair()[1], True

    async def run():
        async with Daemon(small_config(), listen=[url], http="127.0.0.1:0") as daemon:
            await shows(daemon, "input", url, "nothing answers")
            wrong.bind(f"tcp://{address}")
            await shows(daemon, "input", url, "handshake failed")
            wrong.close(0)
            await shows(daemon, "input", url, "nothing answers")
            sensor = new_socket(zmq.XPUB)
            sensor.bind(f"tcp://{address}")
            await asyncio.to_thread(sensor.recv)
            sensor.send(encode(bearings(1)[0]))
            await until(lambda: daemon.health().accepted)
            await shows(daemon, "input", url, None)

    asyncio.run(run())


def test_pull_makes_the_sender_wait_and_loses_nothing():
    stream = bearings(500, tracks=3)

    async def run():
        daemon, depths = Daemon(small_config(limits={"queue": 50}), listen=[ANY_PORT]), []
        daemon.subscribe(lambda *_: depths.append(daemon.health().queued))
        heard = Heard(daemon)
        async with daemon:
            await asyncio.to_thread(send, daemon.addresses[0], stream)
            await until(lambda: daemon.counters.received == len(stream))
        assert max(depths) <= 50 + 256
        return heard.finals

    assert keys(asyncio.run(run())) == keys(stream)


def test_without_backpressure_the_oldest_are_shed_and_counted_and_a_quiet_track_is_spared():
    flood = bearings(5000, rate=1000.0)
    quiet = [changed(bearing, track="quiet", sensor="quiet") for bearing in flood[::500]]
    stream = sorted(flood + quiet, key=lambda bearing: bearing.time)

    async def run():
        daemon = Daemon(small_config(limits={"queue": 50, "backpressure": False}), listen=[ANY_PORT])
        heard = Heard(daemon)
        async with daemon:
            await asyncio.to_thread(send, daemon.addresses[0], stream)
            await until(lambda: daemon.counters.received == len(stream))
        return daemon.health(), heard.finals

    health, finals = asyncio.run(run())
    assert health.refused == {"shed": len(stream) - len(finals)} != {"shed": 0}
    assert keys([*quiet, flood[-1]]) <= keys(finals)
    assert "backlog" in {final.reason for final in finals}


def test_curve_admits_only_the_listed_keys(tmp_path, new_socket, caplog):
    (server, server_secret), (known, known_secret) = zmq.curve_keypair(), zmq.curve_keypair()
    (tmp_path / "server.key").write_bytes(server_secret + b"\n")
    (tmp_path / "sensor.key").write_bytes(known_secret)
    config = small_config(
        zeromq={"secret_key_file": f"{tmp_path}/server.key", "allowed_keys": [known.decode()]}
    )
    sensor = small_config(zeromq={"secret_key_file": f"{tmp_path}/sensor.key", "server_key": server.decode()})
    stranger = small_config(zeromq={"server_key": server.decode()})
    stream, plain, subscriber = bearings(5), new_socket(zmq.PUSH), new_socket(zmq.SUB)

    async def run():
        async with Daemon(config, listen=[ANY_PORT], publish=[ANY_PORT]) as daemon:
            plain.connect(daemon.addresses[0])
            plain.send(encode(stream[0]))
            with pytest.raises(RunError, match="refused our key"):
                await asyncio.to_thread(send, daemon.addresses[0], stream[1:3], stranger)
            await asyncio.to_thread(send, daemon.addresses[0], stream[3:], sensor)
            await until(lambda: daemon.health().accepted == 2)
            assert daemon.counters.received == 2
            subscriber.curve_publickey, subscriber.curve_secretkey = known, known_secret
            subscriber.curve_serverkey = server
            subscriber.subscribe(b"")
            subscriber.connect(daemon.outputs[0].name)
            await joined(subscriber, daemon)

    asyncio.run(run())
    assert "not in zeromq.allowed_keys" in caplog.text
    assert "same CURVE settings" in caplog.text
    assert server_secret.decode() not in caplog.text


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        ({"allowed_keys": ["short"]}, "allowed_keys: a CURVE key is 40 characters"),
        ({"allowed_keys": ["0" * 40]}, "give --set zeromq.secret_key_file=FILE"),
        ({"secret_key_file": "absent.key"}, "absent.key: No such file"),
    ],
)
def test_half_set_keys_are_an_error_not_an_open_door(table, cause):
    with pytest.raises(ConfigError, match=cause):
        track_live([], small_config(zeromq=table), listen=[ANY_PORT])


def test_an_address_in_use_is_reported_and_left_alone(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ipc")
    (folder / "notes").write_text("mine")
    urls = [f"tcp://127.0.0.1:{free_ports(1)[0]}", f"ipc://{folder}/in"]

    async def run():
        async with Daemon(small_config(), listen=urls):
            for url in [*urls, f"ipc://{folder}/notes"]:
                with pytest.raises(RunError, match=f"cannot bind {url}"):
                    await Daemon(small_config(), listen=[url]).start()

    asyncio.run(run())
    assert (folder / "notes").read_text() == "mine"


def test_binding_beyond_loopback_without_keys_warns(monkeypatch, caplog):
    track_live([], listen=[ANY_PORT])
    assert "without authentication" not in caplog.text
    monkeypatch.setattr("tracker.service.transports.urls.is_loopback", lambda _: False)
    track_live([], listen=[ANY_PORT])
    assert "without authentication" in caplog.text


def _malformed_samples():
    """A seeded pool of messages that are each wrong by construction."""
    good = json.loads(encode(bearings(1)[0]))
    nested = st.recursive(st.none() | st.integers(), lambda inner: st.lists(inner, max_size=3), max_leaves=5)
    no_number = (
        st.booleans() | st.lists(nested, max_size=2) | st.sampled_from(["NaN", "-inf", "north", {}, 1e300])
    )
    numeric = st.sampled_from(
        ["time", "bearing_deg", "sensor_x", "sensor_y", "sigma_deg", "heading_deg", "seq"]
    )
    objects = st.one_of(
        st.builds(lambda key, value: good | {key: value}, numeric, no_number),
        st.builds(
            lambda key, value: good | {key: value},
            st.sampled_from(["track", "sensor"]),
            st.just([1]) | st.just("x" * 300),
        ),
        st.sampled_from(["time", "bearing_deg", "sensor_x"]).map(lambda key: good | {key: None}),
        st.dictionaries(st.text("abc"), nested, max_size=3),
        nested,
        st.floats(),
    )
    messages = st.one_of(
        objects.map(lambda value: json.dumps(value).encode()),
        objects.map(lambda value: json.dumps(value).encode()),
        st.binary(max_size=20),
        st.integers(0, 80).map(lambda size: json.dumps(good).encode()[:size]),
        st.integers(17, 8000).map(
            lambda depth: json.dumps(good).encode()[:-1] + b',"x":' + b"[" * depth + b"]" * depth + b"}"
        ),
        st.integers(16_385, 30_000).map(lambda size: json.dumps(good).encode().ljust(size)),
    )
    samples = []

    @settings(max_examples=800)
    @given(messages)
    def collect(message):
        samples.append(message)

    collect()
    return samples


def test_100_000_malformed_messages_change_nothing(caplog):
    samples, generator, good = _malformed_samples(), random.Random(0), bearings(200)
    mixed = []
    for bearing in good:
        mixed.append(encode(bearing))
        mixed += generator.choices(samples, k=250)
        mixed += [generator.randbytes(generator.randrange(60)) for _ in range(250)]
    # With SMC at its smallest size the work does not depend on the clock, so the bytes must be equal.
    config = small_config(filter={"engine": "smc", "max_particles": 256})

    async def run():
        daemon = Daemon(config, listen=[ANY_PORT])
        heard = Heard(daemon)
        async with daemon:
            await asyncio.to_thread(send, daemon.addresses[0], mixed)
            await until(lambda: daemon.counters.received == len(mixed))
        return daemon.health(), heard.finals

    health, finals = asyncio.run(run())
    assert (health.accepted, sum(health.refused.values())) == (200, 100_000)
    assert set(health.refused) >= {
        "not_json",
        "not_object",
        "too_deep",
        "too_large",
        "bad_value",
        "not_finite",
    }
    assert list(map(encode, finals)) == list(map(encode, track_live(good, config)[1].finals))
    assert len(caplog.records) < 500
