"""`tracker simulate`."""

from __future__ import annotations

import gzip
import io
import itertools
import logging
import math
import os
import re
import shlex
import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, suppress
from typing import IO, TYPE_CHECKING, Any

import click
import msgspec

from tracker.cli.options import config_files, config_options
from tracker.cli.pacing import AboveZero, Pace, paced, within_broker_rate
from tracker.config import Config
from tracker.errors import InputError
from tracker.formats.write import check_output, open_output, output_format
from tracker.formats.write.files import is_gzip
from tracker.formats.write.json_lines import JSON_LINES
from tracker.formats.write.spreadsheet import CSV, as_text, csv_line
from tracker.messages import Bearing, check_bearing, encode

if TYPE_CHECKING:
    from tracker.formats.read.truth import TruthPoint

    Pairs = Iterable[tuple[Bearing | None, TruthPoint | None]]

log = logging.getLogger(__name__)

_WRITTEN_LENGTH = 1000  # A file cannot hold an endless scenario.


@click.command()
@click.argument("scenario")
@click.option("--out", metavar="FILE", help="Bearings, as .csv or .jsonl.  [default: standard output]")
@click.option("--truth", metavar="FILE", help="The truth.  [default: NAME.truth.csv beside --out NAME.csv]")
@click.option("--config-out", metavar="FILE", help="Write the config that matches the scenario.")
@click.option("--send", "url", metavar="URL", help="Send the bearings to a daemon that listens here.")
@click.option("--speed", type=AboveZero(), metavar="X", help="X times real time, or inf.  [1 with --send]")
@click.option("--seed", type=click.IntRange(0), default=0, metavar="N", help="[default: 0]")
@click.option(
    "--length", type=click.IntRange(0, 10**12), metavar="N", help="Times for each track; 0 never ends."
)
@click.option("--sensors", type=click.IntRange(1, 1000), metavar="N")
@click.option("--tracks", type=click.IntRange(0, 100_000), metavar="N")
@click.option("--arrivals", type=click.Choice(["paper", "poisson", "regular", "bursts", "surges"]))
@click.option("--rate", type=AboveZero(1e6), metavar="HZ", help="Mean times a second, for each track.")
@click.option("--together/--apart", default=None, help="All sensors report at each time, or one does.")
@click.option("--sigma-deg", type=AboveZero(180), metavar="DEG", help="The bearings' noise.")
@click.option("--outlier-rate", type=click.FloatRange(0, 0.9), metavar="P", help="The share that is wild.")
@click.option("--detection", type=AboveZero(1), metavar="P", help="crowd: the chance of seeing a target.")
@click.option("--clutter", type=click.FloatRange(0), metavar="N", help="crowd: false alarms in a frame.")
@click.option("--life", "life_s", type=AboveZero(), metavar="S", help="crowd: a target's mean stay, or inf.")
@click.option("--elevation", is_flag=True, default=None, help="crowd: targets fly, and sensors look up.")
@click.option("--station", multiple=True, metavar="A,B", help="For a truth file: a sensor's x,y or lat,lon.")
@config_options("Keys or passwords for --send.")
def simulate(
    scenario: str,
    out: str | None,
    truth: str | None,
    config_out: str | None,
    url: str | None,
    speed: float | None,
    station: tuple[str, ...],
    config: Config,
    **plan: Any,
) -> None:
    """Write simulated bearings and their truth, or send them live.

    \b
    SCENARIO is one of these, or a truth file to take bearings of:
      paper     the SIMCMC paper's example: one sensor, irregular times
      stations  the same target among fixed stations, at Poisson times
      observer  one observer that turns once, to find the range
      demo      three manoeuvring targets, with bursts and outliers
      crowd     unlabelled targets that come, cross and go, with misses and false alarms
    """
    from sim.crowd import crowd
    from sim.scenarios import SCENARIOS

    worlds: dict[str, Callable[..., Any]] = {**SCENARIOS, "crowd": crowd}
    plan = {key: value for key, value in plan.items() if value is not None}
    if scenario != "crowd" and plan.keys() & {"detection", "clutter", "life_s", "elevation"}:
        raise click.UsageError("--detection, --clutter, --life and --elevation are for the scenario crowd")
    pairs: Pairs
    if scenario in worlds:
        if station:
            raise click.UsageError("--station is for a truth file; a scenario takes --sensors N")
        if "length" in plan:
            plan["length"] = plan["length"] or None
        elif scenario == "demo" and url is None and speed is None:
            plan["length"] = _WRITTEN_LENGTH
        world = worlds[scenario](**plan)
        pairs, matching = world.stream(), world.config
        if truth is None and out not in (None, "-") and (os.path.isfile(out) or not os.path.exists(out)):
            truth = re.sub(r"(\.(csv|jsonl|ndjson|json))?(\.gz)?$", r".truth\g<0>", out, count=1, flags=re.I)
            if os.path.lexists(truth):
                _check_same_truth(truth, worlds[scenario](**plan).stream())
                truth = None
    elif os.path.exists(scenario):
        if truth or config_out or set(plan) - {"seed", "sigma_deg", "outlier_rate"} or not station:
            raise click.UsageError(
                "a truth file needs --station, and takes --seed, --sigma-deg and --outlier-rate"
            )
        pairs = ((bearing, None) for bearing in _bearings_of_file(scenario, station, config, plan))
    else:
        raise click.UsageError(f"{scenario!r} is no file, and not one of {', '.join(worlds)}")

    if out is None and url is None:
        out = "-"
    _check_outputs(out, truth, config_out, inputs=[None if scenario in worlds else scenario, *config_files()])
    with ExitStack() as stack:
        sinks: list[Callable[[Bearing], None]] = []
        if url is not None:
            from tracker.service.transports.sender import open_sender

            sinks.append(stack.enter_context(open_sender(url, config)).send)
        if config_out is not None:
            config_file = stack.enter_context(open_output(config_out))
            config_file.write(_toml(matching))
            config_file.flush()
        files = {path: stack.enter_context(open_output(path)) for path in (out, truth) if path is not None}
        if out is not None:
            sinks.append(_row_writer(out, files[out]))
        bearings = _noting_truth(pairs, _row_writer(truth, files[truth]) if truth else lambda _: None)

        def flush() -> None:
            for file in files.values():
                file.flush()

        due = paced(bearings, Pace(speed or (math.inf if url is None else 1.0)), flush)
        for bearing in within_broker_rate(due, url) if speed == math.inf else due:
            for sink in sinks:
                sink(bearing)
    if written := [path for path in (out, truth, config_out) if path not in (None, "-")]:
        log.info("Wrote %s", ", ".join(map(str, written)))


def _check_outputs(
    out: str | None, truth: str | None, config_out: str | None, inputs: list[str | None]
) -> None:
    paths = [path for path in (out, truth, config_out) if path is not None]
    if len({os.path.realpath(path) for path in paths}) < len(paths):
        raise click.UsageError("the bearings, the truth and the config each need a place of their own")
    for path in paths:
        check_output(path, inputs)
        if path != config_out and output_format(path) not in (CSV, JSON_LINES):
            raise InputError(f"{path}: bearings and truth are written as .csv or .jsonl")


def _check_same_truth(path: str, pairs: Pairs) -> None:
    """A file that nobody named is never replaced, and must not pass for the truth of other bearings."""
    written = io.BytesIO()
    with suppress(OSError, EOFError, zlib.error), (gzip.open if is_gzip(path) else open)(path, "rb") as file:
        for _ in itertools.chain(_noting_truth(pairs, _row_writer(path, written)), [None]):
            if file.read(written.tell()) != written.getvalue():
                break
            written.truncate(written.seek(0))
        else:
            if not file.read(1):
                return
    raise InputError(
        f"{path} exists and holds another truth; replace it with --truth {shlex.quote(path)}, "
        "or name another file"
    )


def _bearings_of_file(
    path: str, stations: tuple[str, ...], config: Config, plan: dict[str, Any]
) -> list[Bearing]:
    from sim.scenarios import bearings_of
    from tracker.formats.read.truth import read_truth

    try:
        sensors = [(float(first), float(second)) for first, second in (text.split(",") for text in stations)]
    except ValueError:
        raise click.UsageError("--station takes two numbers, as in --station 50.78,-1.09") from None
    bearings = [
        bearing
        for index, (name, truth) in enumerate(read_truth(path, config.input).items())
        for bearing in bearings_of(truth, sensors, track=name, **plan | {"seed": plan["seed"] + index})
    ]
    for bearing in bearings:
        check_bearing(msgspec.structs.replace(bearing, bearing_deg=0.0))
    return sorted(bearings, key=lambda bearing: bearing.time)


def _noting_truth(pairs: Pairs, write: Callable[[TruthPoint], None]) -> Iterator[Bearing]:
    previous = None
    for bearing, point in pairs:
        if bearing is not None:
            yield bearing
        if point is not None and point != previous:
            write(previous := point)


def _row_writer(path: str, file: IO[bytes]) -> Callable[[Any], None]:
    """Writes structures that all have the same fields set."""
    as_csv, first = output_format(path) is CSV, True

    def write(row: Any) -> None:
        nonlocal first
        if not as_csv:
            file.write(encode(row) + b"\n")
            return
        fields = {name: value for name, value in msgspec.structs.asdict(row).items() if value is not None}
        if first:
            file.write(csv_line(list(fields)))
            first = False
        file.write(
            csv_line([as_text(value) if isinstance(value, str) else value for value in fields.values()])
        )

    return write


def _toml(config: Config) -> bytes:
    tables, defaults = msgspec.to_builtins(config), msgspec.to_builtins(Config())
    return msgspec.toml.encode({name: table for name, table in tables.items() if table != defaults.get(name)})
