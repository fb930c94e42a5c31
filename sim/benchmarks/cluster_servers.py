"""Real NATS servers on loopback, for the cluster's benchmark and tests."""

import asyncio
import contextlib
import os
import shutil
import socket
import subprocess
import sys
from collections.abc import Iterable
from importlib.util import find_spec
from pathlib import Path
from typing import Self

from sim.benchmarks.daemon_process import wait_for
from tracker.errors import InputError
from tracker.messages import Bearing, encode
from tracker.service.transports.urls import escape_name


def find_nats_server() -> str | None:
    """The system's build if it is new enough, or else the `cluster` extra's copy. None without the extra."""
    if find_spec("nats") is None:
        return None
    from tracker.service.cluster.connection import is_too_old

    installed = str(Path(sys.executable).parent)
    system = [folder for folder in [*os.get_exec_path(), "/usr/sbin"] if folder != installed]
    for folder in [*system, installed]:
        if program := shutil.which("nats-server", path=folder):
            stated = subprocess.run([program, "--version"], capture_output=True, text=True, check=False)
            if not is_too_old(stated.stdout):
                return program
    return None


def free_ports(count: int) -> list[int]:
    """Ports below the range that the system hands to clients, so that a restarted server finds its own."""
    ports: list[int] = []
    while len(ports) < count:
        port = 10_000 + int.from_bytes(os.urandom(2)) % 20_000
        with socket.socket() as probe, contextlib.suppress(OSError):
            probe.bind(("127.0.0.1", port))
            ports += [port] * (port not in ports)
    return ports


def is_listening(port: int) -> bool:
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


class NatsServers:
    """One server, or a cluster of them, with JetStream. `settings` is added to each one's config."""

    def __init__(self, folder: Path, count: int = 1, settings: str = "") -> None:
        program = find_nats_server()
        if program is None:
            raise InputError("nats-server is missing: in a checkout, run pip install '.[cluster]'")
        ports = free_ports(2 * count)
        self.ports, routes = ports[:count], ports[count:]
        self.urls = [f"nats://127.0.0.1:{port}" for port in self.ports]
        self.processes = []
        for index, port in enumerate(self.ports):
            text = f'server_name: n{index}\nlisten: "127.0.0.1:{port}"\n{settings}\n'
            text += f'jetstream {{ store_dir: "{folder / f"n{index}"}" }}\n'
            if count > 1:
                others = ", ".join(f'"nats://127.0.0.1:{route}"' for route in routes)
                text += (
                    f'cluster {{ name: tracker, listen: "127.0.0.1:{routes[index]}", routes: [{others}] }}\n'
                )
            (folder / f"n{index}.conf").write_text(text)
            command = [program, "-c", str(folder / f"n{index}.conf"), "-l", str(folder / f"n{index}.log")]
            self.processes.append(subprocess.Popen(command))

    def __enter__(self) -> Self:
        try:
            wait_for(lambda: all(map(is_listening, self.ports)), "nats-server", 30)
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        for process in self.processes:
            process.kill()
            process.wait()


def store_bearings(url: str, bearings: Iterable[Bearing]) -> None:
    """Publish in bulk. Every 500th waits for JetStream's answer, which covers those before it."""
    import nats

    async def publish() -> None:
        client, listed = await nats.connect(url), list(bearings)
        for count, bearing in enumerate(listed, 1):
            subject = f"bearings.{escape_name(bearing.track)}"
            if count % 500 and count < len(listed):
                await client.publish(subject, encode(bearing))
            else:
                await client.request(subject, encode(bearing), timeout=30)
        await client.close()

    asyncio.run(publish())
