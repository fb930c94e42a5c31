"""The part of `tracker bench accuracy` for unlabelled targets: GOSPA and CPU, beside Stone Soup's best."""

import math
import tempfile
import time
from collections.abc import Callable, Container, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import click
import numpy as np
from msgspec.structs import replace

from sim.benchmarks.rivals import Worker
from sim.benchmarks.tables import figure, print_table
from sim.crowd import crowd
from tracker.api.progress import progress
from tracker.api.scoring import score
from tracker.config import Config, load_config
from tracker.config.tracking import Sensor
from tracker.errors import InputError
from tracker.formats.read.recording import read_recording
from tracker.formats.read.truth import TruthPoint, TruthTrack, read_truth, truth_tracks
from tracker.messages import Bearing, encode
from tracker.scoring import Scores
from tracker.tracking.replay import track_bearings

# Each folder is named as its shipped config, and has a cutoff in metres and a rule for what its truth omits.
FOLDERS = {"people": (1.0, ("x<2.1",)), "drones": (5.0, ())}
CROWD_CUTOFF_M = 100.0
TRACKERS = {"gnn": "GNN", "jpda": "JPDA", "phd": "GM-PHD"}
EXCERPT = 2000  # Bearings in frames, or half as many lone ones. Stone Soup takes some seconds for either.
# The search starts from the first value of each. See `_request` for their units.
CHOICES: dict[str, tuple[Any, ...]] = {
    "agreeing": (3, 2),
    "noise": (1.5, 1, 2.5),
    "speed": (1, 0.6, 1.6),
    "points": (4, 1, 10),
    "silent": (2, 1, 6),
    "vague": (1, 0.5, 2),
    "gate": (3, 4.5),
    "method": tuple(TRACKERS),
}
Choice = dict[str, Any]


class Case(NamedTuple):
    """Unlabelled bearings, their truth, our config for them, and how they are scored."""

    name: str
    bearings: list[Bearing]
    truths: Mapping[str, TruthTrack]
    config: Config
    cutoff_m: float
    leave_out: tuple[str, ...] = ()

    def score(self, estimates: Any) -> Scores:
        return score(estimates, self.truths, cutoff=self.cutoff_m, leave_out=self.leave_out)

    @property
    def in_frames(self) -> bool:
        return len({(one.time, one.sensor) for one in self.bearings}) < 0.9 * len(self.bearings)

    def excerpt(self) -> "Case":
        """The middle of it. The first tenth of that has no truth, to give a tracker time to start."""
        count = EXCERPT if self.in_frames else EXCERPT // 2
        bearings = self.bearings[max(len(self.bearings) - count, 0) // 2 :][:count]
        first, last = bearings[len(bearings) // 10].time, bearings[-1].time
        points = [
            TruthPoint(moment, x, y, track=name)
            for name, truth in self.truths.items()
            for moment, (x, y) in zip(truth.times.tolist(), truth.positions.tolist(), strict=True)
            if first <= moment < last
        ]
        return self._replace(bearings=bearings, truths=truth_tracks(points))


def recorded_cases(folder: Path, wanted: Container[str] = FOLDERS) -> Iterator[Case]:
    """The recordings of people/ and drones/ whose truth has several targets."""
    for kind, (cutoff_m, leave_out) in FOLDERS.items():
        for truth_path in sorted((folder / kind).glob("*.truth.csv")):
            if kind in wanted and len(truths := read_truth(truth_path)) > 1:
                name, config = truth_path.name.removesuffix(".truth.csv"), load_config(kind)
                config = replace(config, association=replace(config.association, enabled=True))
                bearings = list(read_recording(truth_path.with_name(f"{name}.csv"), config, strict=True))
                if any(one.sensor_x is None for one in bearings):
                    raise InputError(f"{folder / kind / name}.csv: each row needs sensor_x and sensor_y")
                yield Case(f"{kind}/{name}", bearings, truths, config, cutoff_m, leave_out)


def simulated_case(seed: int, **changes: Any) -> Case:
    world = crowd(seed, **changes)
    return Case("crowd", world.bearings, world.truth, world.config, CROWD_CUTOFF_M)


def run_ours(case: Case, seed: int) -> tuple[Scores | None, float]:
    """The scores, if any track was confirmed, and the CPU seconds."""
    config = replace(case.config, filter=replace(case.config.filter, seed=seed))
    list(track_bearings(case.bearings[:200], config, threads=1))  # So that no compiling is timed.
    started = time.process_time()
    estimates = list(track_bearings(case.bearings, config, threads=1))
    for estimate in estimates:
        encode(estimate)
    cpu_s = time.process_time() - started
    return case.score(estimates) if estimates else None, cpu_s


def compare(cases: list[Case], worker: Worker | None, quick: bool, seed: int) -> None:
    rows = []
    for case in cases:
        rows.append([case.name, "anytime-tracker", *_cells(*run_ours(case, seed)), ""])
        if worker is not None:
            rows.append([case.name, *rival_row(worker, case, quick)])
    header = ["Bearings", "Tracker", "GOSPA, m", "Missed", "False", "Switches", "CPU, s", "Settings"]
    print_table("Unlabelled targets", header, rows)
    if worker is not None and not quick:
        choices = "; ".join(f"{key} {', '.join(map(str, values))}" for key, values in CHOICES.items())
        click.echo(f"\nChoices for Stone Soup {worker.version}: {choices}.")


def rival_row(worker: Worker, case: Case, quick: bool) -> list[str]:
    choice = {key: values[0] for key, values in CHOICES.items()}
    if not quick:
        excerpt = case.excerpt()
        with progress(
            f"Stone Soup on {case.name}", 1 + sum(len(own) - 1 for own in CHOICES.values())
        ) as step:

            def gospa_m(tried: Choice) -> float:
                scores, _ = run_rival(worker, excerpt, tried)
                step()
                return math.inf if scores is None or scores.gospa_m is None else scores.gospa_m

            choice = search(choice, gospa_m)
    settings = ", ".join(f"{key} {value}" for key, value in choice.items() if key != "method")
    return [f"Stone Soup {TRACKERS[choice['method']]}", *_cells(*run_rival(worker, case, choice)), settings]


def search(best: Choice, cost: Callable[[Choice], float]) -> Choice:
    """Try the other values of each setting in turn, and keep whatever lowers the cost."""
    least = cost(best)
    for key, values in CHOICES.items():
        for value in values[1:]:
            if (found := cost(tried := best | {key: value})) < least:
                best, least = tried, found
    return best


def run_rival(worker: Worker, case: Case, choice: Choice) -> tuple[Scores | None, float]:
    """No scores if it confirmed no track."""
    answer = worker.run(method="targets", **_request(case, choice))
    if not len(answer.results):
        return None, answer.cpu_s
    records = (
        {"time": moment, "track": f"{number:.0f}", "state": {"x": x, "y": y}, "cov": [cov[:2], cov[2:]]}
        for moment, number, x, y, *cov in answer.results.tolist()
    )
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "estimates.jsonl")).write_bytes(b"\n".join(map(encode, records)))
        return case.score(path), answer.cpu_s


def _request(case: Case, choice: Choice) -> dict[str, Any]:
    """Stone Soup is told whatever our config states, and the rate of the sensors' reports besides.

    `noise` and `speed` multiply the config's. A track starts where `agreeing` sensors cross, and is confirmed
    after `points` updates. It ends after `silent` of a sensor's mean gaps between looks at one target, or
    when its spread passes `vague` cutoffs. `gate` is in standard deviations.
    """
    config, bearings = case.config, case.bearings
    usual, motion = config.sensors.get("default", Sensor()), config.motion
    scans = {(one.time, one.sensor) for one in bearings}
    span_s, sensors = bearings[-1].time - bearings[0].time, len({one.sensor for one in bearings})
    in_frames = case.in_frames
    at_once = sum(np.ptp(truth.times) for truth in case.truths.values()) / span_s
    gap_s = span_s * sensors / len(scans) * (1 if in_frames else max(at_once, 1))
    settings = choice | {
        "sigma": math.radians(choice["noise"] * usual.sigma_deg),
        "sigma_up": math.radians(choice["noise"] * (usual.sigma_elevation_deg or usual.sigma_deg)),
        "speed": choice["speed"] * (motion.speed or 1.0),
        "decay_s": motion.decay_s or 10.0,
        "height_m": motion.height_m or 0.0,
        "height_std_m": motion.height_std_m or 1.0,
        "area": _area(case),
        "detection": 0.85 if in_frames else 0.85 / max(at_once, 1),
        "clutter": 1.0 if in_frames else 0.1,  # For each radian, or each radian squared.
        "pairing_s": 1.5 * gap_s,
        "silent_s": 1.01 * choice["silent"] * gap_s,
        "vague_m": choice["vague"] * case.cutoff_m,
    }
    return {"settings": settings, "looks": [_look(one, config) for one in bearings]}


def _area(case: Case) -> list[Any]:
    """The config's, or else the sensors' bounding box at twice its size."""
    if (area := case.config.association.area) and area.x and area.y:
        return [area.x, area.y]
    places = np.array([(one.sensor_x, one.sensor_y) for one in case.bearings])
    margin = np.ptp(places, axis=0).max() / 2
    return np.column_stack([places.min(axis=0) - margin, places.max(axis=0) + margin]).tolist()


def _look(one: Bearing, config: Config) -> tuple[Any, ...]:
    own = config.sensors.get(one.sensor) or config.sensors.get("default", Sensor())
    up = None if one.elevation_deg is None else math.radians(one.elevation_deg - own.bias_elevation_deg)
    place = one.sensor_x, one.sensor_y, one.sensor_z or own.z or 0.0
    return one.time, one.sensor, *place, math.radians(one.bearing_deg - own.bias_deg), up


def _cells(scores: Scores | None, cpu_s: float) -> list[str]:
    if scores is None or scores.gospa_m is None:
        return ["no track", "", "", "", figure(cpu_s)]
    shares = (f"{share:.1%}" for share in (scores.missed, scores.false))
    return [figure(scores.gospa_m), *shares, str(scores.switches), figure(cpu_s)]
