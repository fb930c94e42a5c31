"""A program written against the first release keeps working."""

import asyncio
import json
import re
import shutil
import subprocess
import sys

import aiohttp
import pytest

from tests.compatibility import interface
from tests.compatibility.release import BEARINGS, FOLDER
from tests.service.rig import Heard, Mosquitto, changed, small_config, until
from tracker import Bearing, Estimate
from tracker.service.daemon import Daemon
from tracker.views.dashboard import dashboard

RELEASED = json.loads((FOLDER / "interface.json").read_text())


def examples(page):
    return re.findall(r"```python\n(.*?)```", (FOLDER / f"examples/{page}.txt").read_text(), re.DOTALL)


def broken_calls(old, new):
    """The parameters that make a call, valid for the `old` ones, fail or change its meaning."""
    broken, by_name = [], {parameter[0]: parameter for parameter in new}
    for place, (name, kind, default) in enumerate(old):
        now = by_name.get(name) if kind == "KEYWORD_ONLY" else next(iter(new[place:]), None)
        if (
            now is None
            or now[1] not in (kind, "POSITIONAL_OR_KEYWORD")
            or (now[0] != name and "KEYWORD" in kind)
            or now[2] == "required" != default
        ):
            broken.append(name)
    known = {name for name, _, _ in old}
    return broken + [
        name
        for name, kind, default in new[len(old) :]
        if default == "required" and name not in known and not kind.startswith("VAR")
    ]


def test_the_comparison_notices_each_kind_of_break():
    old = interface.parameters(lambda a, b=1, *, c=2: 0)
    assert not broken_calls(old, interface.parameters(lambda a, b=1, d=0, c=3: 0))
    for new in (
        lambda b, a=1, *, c=2: 0,
        lambda a, b, *, c=2: 0,
        lambda a, b=1: 0,
        lambda a, b=1, *, c=2, d: 0,
    ):
        assert broken_calls(old, interface.parameters(new))


@pytest.mark.parametrize("name", RELEASED["names"])
def test_a_public_name_takes_the_same_calls(name):
    assert name in interface.public_names()
    now = interface.describe(name)
    for member, parameters in RELEASED["names"][name].items():
        assert member in now
        assert (parameters is None) == (now[member] is None), member
        assert not broken_calls(parameters or [], now[member] or []), member


def test_every_command_keeps_its_flags():
    commands = interface.commands()
    for name, old in RELEASED["commands"].items():
        assert commands[name]["required"] <= old["required"], name
        for flag, was in old["flags"].items():
            now = commands[name]["flags"][flag]
            assert now["takes_value"] == was["takes_value"], (name, flag)
            assert not now["choices"] or set(now["choices"]) >= set(was["choices"]), (name, flag)


@pytest.mark.parametrize(
    ("old", "now"),
    [
        (RELEASED["config"], interface.config_keys()),
        (RELEASED["messages"]["Bearing"], interface.fields(Bearing)),
        (RELEASED["messages"]["Estimate"], interface.fields(Estimate)),
    ],
    ids=["config", "bearing", "estimate"],
)
def test_every_key_keeps_its_words(old, now):
    assert not old.keys() - now.keys()
    assert not {key: words for key, words in old.items() if now[key] and set(words) - set(now[key])}


def test_every_route_answers():
    async def run():
        config, address = small_config(), "127.0.0.1:0"
        async with Daemon(config, http=address, extend_app=dashboard(config, address)) as daemon:
            heard = Heard(daemon)
            await daemon.feed(BEARINGS[0])
            await until(lambda: heard.finals)
            async with aiohttp.ClientSession(daemon.http_url) as session:
                for route, kind in {
                    "/": "text/html",
                    "/static/plotly.min.js": "text/javascript",
                    "/events": "text/event-stream",
                    "/events?track=plane": "text/event-stream",
                    "/history.csv": "text/csv",
                    "/history.csv?track=plane": "text/csv",
                    "/healthz": "application/json",
                    "/metrics": "text/plain",
                }.items():
                    async with session.get(route) as response:
                        assert (route, response.status, response.content_type) == (route, 200, kind)

    asyncio.run(run())


def test_the_examples_of_the_python_page():
    names = {}
    for example in examples("python"):
        exec(example, names)
    assert abs(names["provisional"].state.x - 1033) < 50
    for summary in names["results"].values():
        assert abs(summary.mean[0] + 0.663) < 2 * summary.mc_half_width[0]  # Kalman's answer.


def test_the_example_that_reads_a_recording(tmp_path, monkeypatch):
    (tmp_path / "field.csv").write_text("time,bearing_deg,sensor_x,sensor_y\n0,45,0,0\n1,46,0,0\n2,?,0,0\n")
    monkeypatch.chdir(tmp_path)
    exec(examples("recordings")[0], names := {})
    assert [bearing.bearing_deg for bearing in names["bearings"]] == [45, 46]


def test_the_example_that_runs_a_daemon(capsys):
    exec(examples("daemon")[3], {})
    assert capsys.readouterr().out.splitlines()[-1].startswith("True Vector(x=")


def run_sensor(url, code_for):
    async def run():
        async with Daemon(small_config(), listen=[url]) as daemon:
            await until(lambda: daemon.health().ready)
            command = [sys.executable, "-c", code_for(daemon.addresses[0])]
            await asyncio.to_thread(subprocess.run, command, check=True, timeout=60)
            await until(lambda: daemon.health().accepted)
            return [sensor.sensor for sensor in daemon.health("default").sensors]

    return asyncio.run(run())


def test_the_example_of_a_zeromq_sensor():
    code = examples("daemon")[0]
    assert run_sensor("tcp://127.0.0.1:0", lambda url: code.replace("tcp://127.0.0.1:5555", url)) == ["pier"]


def test_the_example_of_an_mqtt_sensor(tmp_path, missing_program):
    program = shutil.which("mosquitto") or shutil.which("mosquitto", path="/usr/sbin:/usr/local/sbin")
    broker = Mosquitto(program or missing_program("mosquitto"), tmp_path).start()
    try:
        code = examples("daemon")[2].replace("qos=1", f"qos=1, port={broker.port}")
        assert run_sensor(f"{broker.url}/bearings/#", lambda _: code) == ["pier"]
    finally:
        broker.stop()


def test_the_example_of_a_zeromq_reader(tmp_path):
    url = f"ipc://{tmp_path}/out"

    async def run():
        code = examples("daemon")[1].replace("tcp://127.0.0.1:5556", url)
        reader = await asyncio.create_subprocess_exec(sys.executable, "-uc", code, stdout=subprocess.PIPE)
        try:
            async with Daemon(small_config(), publish=[url]) as daemon, asyncio.timeout(60):
                line, time = asyncio.create_task(reader.stdout.readline()), 0.0
                while not line.done():  # A subscriber misses what is sent before it has joined.
                    await daemon.feed(changed(BEARINGS[0], time=(time := time + 0.1), seq=None))
                    await asyncio.sleep(0.1)
                return line.result()
        finally:
            reader.kill()
            await reader.wait()

    assert asyncio.run(run()).startswith(b"b'plane' {'x': ")
