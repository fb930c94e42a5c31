"""The manual's recipe for a kind of measurement, followed in a copy of the package."""

import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import tracker

PACKAGE = Path(tracker.__file__).parent
SCRIPT = """
import json, math
import numpy as np
from tracker import Bearing, Track, track_bearings
from tracker.messages import Pose

class Range(Pose, frozen=True):
    track: str = "default"
    distance_m: float = 0.0

class Both(Bearing, frozen=True):
    distance_m: float | None = None

random, anchors = np.random.default_rng(0), [(0.0, 0.0), (300.0, 0.0), (150.0, 320.0)]
moving = lambda time: (150 + 70 * math.cos(time / 60), 130 + 70 * math.sin(time / 60))
still = lambda time: (120.0, 90.0)

def ranges(path, count, places):
    for time in range(count):
        x, y = place = places[time % len(places)]
        yield Range(time, str(place), x, y, distance_m=math.dist(path(time), place) + random.normal())

def both(count):
    for time in range(count):
        x, y = moving(time)
        degrees = math.degrees(math.atan2(x, y)) + random.normal()
        yield Both(time, degrees, "a", 0.0, 0.0, distance_m=math.hypot(x, y) + random.normal())

exact = {
    "motion": {"model": "still"},
    "sensors": {"default": {"noise": "gaussian"}},
    "prior": {"mean": {"x": 121, "y": 89}, "std": {"x": 3, "y": 3}},
}
runs = {
    "exact": (still, ranges(still, 12, anchors), exact),
    "three": (moving, ranges(moving, 240, anchors), None),
    "one": (moving, ranges(moving, 20, anchors[:1]), None),
    "both": (moving, both(240), None),
}
out = {}
for name, (path, messages, config) in runs.items():
    track, finals = Track(config=config), []
    for count, message in enumerate(messages):
        finals += track.observe(message)
        track.work(16_384)
        track = Track.restore(track.checkpoint(), config) if count == 100 else track
    out[name] = [
        {"miss": np.subtract(e.state.planar[:2], path(e.time)).tolist(), "cov": e.cov, "flags": e.flags}
        for e in finals + track.finish()
    ]
print(json.dumps(out))
"""


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("checkout")
    ignored = shutil.ignore_patterns("__pycache__")
    kinds = shutil.copytree(PACKAGE, folder / "tracker", ignore=ignored) / "models" / "kinds"
    shutil.copy(Path(__file__).parents[2] / "docs" / "examples" / "distance.py", kinds)
    registry = kinds / "__init__.py"
    registry.write_text(registry.read_text().replace('"elevation")', '"elevation", "distance")'))
    # The layers below the models are unchanged, so their kernels come from the checkout's own cache.
    cache = os.environ.get("NUMBA_CACHE_DIR", str(PACKAGE / "__pycache__"))
    environment = os.environ | {"PYTHONPATH": str(folder), "NUMBA_CACHE_DIR": cache}
    done = subprocess.run(
        [sys.executable, "-c", SCRIPT], cwd=folder, env=environment, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stderr
    return json.loads(done.stdout)


def misses_and_covs(finals):
    return np.array([each["miss"] for each in finals]), np.array([each["cov"] for each in finals])[:, :2, :2]


def test_the_ellipse_narrows_as_a_kalman_filters_does(runs):
    information, (_, covs) = np.eye(2) / 9, misses_and_covs(runs["exact"])
    for count, cov in enumerate(covs):
        towards = np.subtract((120, 90), [(0, 0), (300, 0), (150, 320)][count % 3])
        information += np.outer(towards, towards) / (towards @ towards)
        # A variance from k independent particles errs by sqrt(2 / k), and at least 500 survive the twelve.
        assert cov.diagonal() == pytest.approx(
            np.linalg.inv(information).diagonal(), rel=4 * np.sqrt(2 / 500)
        )


@pytest.mark.parametrize("name", ["three", "both"])
def test_with_no_config_the_stated_deviation_is_of_the_size_of_the_error(runs, name):
    misses, covs = misses_and_covs(finals := runs[name][40:])
    inside = np.einsum("ni,nij,nj->n", misses, np.linalg.inv(covs), misses) < 5.99
    radial = np.sqrt(np.linalg.eigvalsh(covs)[:, 0])
    assert np.median(np.hypot(*misses.T)) < 3 and inside.mean() > 0.85 and np.median(radial) < 2
    assert not any("range_unobservable" in each["flags"] for each in finals)


def test_one_range_alone_leaves_a_ring_and_says_so(runs):
    _, covs = misses_and_covs(runs["one"])
    assert np.trace(covs[0]) == pytest.approx(220**2 + 130**2, rel=0.05)
    assert all("range_unobservable" in each["flags"] for each in runs["one"])
