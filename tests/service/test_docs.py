"""The sensor examples of docs/reference/daemon.md, run as written but for the port."""

import asyncio
import re
import subprocess
import sys
from pathlib import Path

from tests.service.rig import small_config, until
from tracker.service.daemon import Daemon

PAGE = (Path(__file__).resolve().parents[2] / "docs/reference/daemon.md").read_text()


def example(word):
    return next(code for code in re.findall(r"```python\n(.*?)```", PAGE, re.DOTALL) if word in code)


def run_sensor(url, code_for):
    async def run():
        async with Daemon(small_config(), listen=[url]) as daemon:
            await until(lambda: daemon.health().ready)
            command = [sys.executable, "-c", code_for(daemon.addresses[0])]
            await asyncio.to_thread(subprocess.run, command, check=True, timeout=60)
            await until(lambda: daemon.health().accepted)
            return [sensor.sensor for sensor in daemon.health("default").sensors]

    return asyncio.run(run())


def test_the_zeromq_sensor():
    code = example("zmq.PUSH")
    assert run_sensor("tcp://127.0.0.1:0", lambda url: code.replace("tcp://127.0.0.1:5555", url)) == ["pier"]


def test_the_mqtt_sensor(broker):
    code = example("paho").replace("qos=1", f"qos=1, port={broker.port}")
    assert run_sensor(f"{broker.url}/bearings/#", lambda _: code) == ["pier"]


def test_the_daemon_from_python(capsys):
    exec(example("Daemon("), {})
    assert capsys.readouterr().out.splitlines()[-1].startswith("True Vector(x=")
