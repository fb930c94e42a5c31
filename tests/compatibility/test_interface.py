"""A program written against any release keeps working."""

import asyncio
import json
import pkgutil
import re
import shutil
import subprocess
import sys

import pytest

from tests.compatibility import interface
from tests.compatibility.release import BEARINGS, FOLDERS, each_later_release, each_release
from tests.compatibility.serving import served
from tests.service.rig import Mosquitto, changed, small_config, until
from tracker.service.daemon import Daemon


def released(folder, part):
    return json.loads((folder / "interface.json").read_text())[part]


def examples(folder, page):
    return re.findall(r"```python\n(.*?)```", (folder / f"examples/{page}.txt").read_text(), re.DOTALL)


def each_daemon_example(number):
    """One that two releases share is run once."""
    codes = {examples(folder, "daemon")[number]: folder.name for folder in FOLDERS}
    return pytest.mark.parametrize("code", codes, ids=codes.get)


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


def lost_choices(old, now):
    """No choices at all means that any word will do."""
    return set(old) - set(now) if now else set()


@each_release
def test_every_public_name_takes_the_same_calls(folder):
    for name, members in released(folder, "names").items():
        assert name in interface.public_names()
        now = interface.describe(name)
        for member, parameters in members.items():
            assert member in now, name
            assert (parameters is None) == (now[member] is None), (name, member)
            assert not broken_calls(parameters or [], now[member] or []), (name, member)


@each_release
def test_every_import_in_the_docs_is_held_to_its_calls(folder):
    text = "".join(path.read_text() for path in folder.glob("examples/*.txt"))
    imports = re.findall(r"^from ((?:tracker|sim)\S*) import (.+)", text, re.MULTILINE)
    names = {f"{home}:{name}" for home, listed in imports for name in listed.split(", ")}
    assert "tracker:Track" in names
    assert not names - released(folder, "names").keys()


@each_release
def test_every_command_keeps_its_flags(folder):
    commands = interface.commands()
    for name, old in released(folder, "commands").items():
        assert commands[name]["required"] <= old["required"], name
        for place, choices in enumerate(old["arguments"]):
            assert not lost_choices(choices, commands[name]["arguments"][place]), name
        for flag, was in old["flags"].items():
            now = commands[name]["flags"][flag]
            assert now["takes_value"] == was["takes_value"], (name, flag)
            assert not lost_choices(was["choices"], now["choices"]), (name, flag)


@each_release
def test_every_key_keeps_its_words(folder):
    today = interface.messages() | {"config": interface.config_keys()}
    for kind, old in (released(folder, "messages") | {"config": released(folder, "config")}).items():
        assert not old.keys() - today[kind].keys(), kind
        assert not [key for key, words in old.items() if lost_choices(words, today[kind][key])], kind


def test_every_route_answers_and_every_metric_is_there(tmp_path):
    now = served(tmp_path, {route for folder in FOLDERS for route in released(folder, "routes")})
    for folder in FOLDERS:
        assert not [each for each in released(folder, "routes").items() if each not in now["routes"].items()]
        for name, labels in released(folder, "metrics").items():
            assert set(labels) <= set(now["metrics"][name]), name


@each_release
def test_the_examples_of_the_python_page(folder, tmp_path, monkeypatch):
    shutil.copytree(folder / "examples", tmp_path / "docs/examples")
    monkeypatch.chdir(tmp_path)
    names = {}
    for example in examples(folder, "python"):
        exec(example, names)
    assert abs(names["provisional"].state.x - 1033) < 50
    for summary in names["results"].values():
        assert abs(summary.mean[0] + 0.663) < 2 * summary.mc_half_width[0]  # Kalman's answer.


@each_later_release
def test_the_example_of_association(folder):
    exec(examples(folder, "association")[0], names := {})
    assert len({final.track for final in names["finals"]}) == 2


@pytest.mark.parametrize("name", ["sim.scenarios:stations", "sim.crowd:crowd"])
def test_a_simulated_world_has_the_documented_parts(name):
    world = pkgutil.resolve_name(name)(seed=1, length=3)
    assert {bearing.time for bearing in world.bearings} and world.truth and world.config.sensors


@each_release
def test_the_example_that_reads_a_recording(folder, tmp_path, monkeypatch):
    (tmp_path / "field.csv").write_text("time,bearing_deg,sensor_x,sensor_y\n0,45,0,0\n1,46,0,0\n2,?,0,0\n")
    monkeypatch.chdir(tmp_path)
    exec(examples(folder, "recordings")[0], names := {})
    assert [bearing.bearing_deg for bearing in names["bearings"]] == [45, 46]


@each_daemon_example(3)
def test_the_example_that_runs_a_daemon(code, capsys):
    exec(code, {})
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


@each_daemon_example(0)
def test_the_example_of_a_zeromq_sensor(code):
    assert run_sensor("tcp://127.0.0.1:0", lambda url: code.replace("tcp://127.0.0.1:5555", url)) == ["pier"]


@each_daemon_example(2)
def test_the_example_of_an_mqtt_sensor(code, tmp_path, missing_program):
    program = shutil.which("mosquitto") or shutil.which("mosquitto", path="/usr/sbin:/usr/local/sbin")
    broker = Mosquitto(program or missing_program("mosquitto"), tmp_path).start()
    try:
        code = code.replace("qos=1", f"qos=1, port={broker.port}")
        assert run_sensor(f"{broker.url}/bearings/#", lambda _: code) == ["pier"]
    finally:
        broker.stop()


@each_daemon_example(1)
def test_the_example_of_a_zeromq_reader(code, tmp_path):
    url = f"ipc://{tmp_path}/out"
    code = code.replace("tcp://127.0.0.1:5556", url)

    async def run():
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
