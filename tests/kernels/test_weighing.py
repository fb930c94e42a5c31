import platform
from types import SimpleNamespace

import numpy as np
import pytest
from numba import njit

from tracker.compiling import decorators
from tracker.filters.block import Block
from tracker.filters.history import LevelHistory
from tracker.filters.model import Layout
from tracker.kernels import random, selection, weighing
from tracker.models import likelihood
from tracker.models.kinds import bearing
from tracker.models.kinds.shared import Terms
from tracker.models.motion import regimes, transition


def level_of(blocks, layout):
    """A level from (states, log weights, families) blocks, with no held state between them."""
    history = LevelHistory(SimpleNamespace(layout=lambda observation: layout))
    level = history.append(None)
    for states, log_weights, families in blocks:
        block = Block(history, level, len(log_weights))
        level.particles.labels[block.columns[0]] = families << 24
        block.weigh(0, states, log_weights)
        level.add_evidence(block.count, block.accept(chance=0.4))
    return level


@pytest.mark.parametrize("layout", [Layout(4, 0, np.float32), Layout(6, 0, np.float32, 4), Layout(2, 0)])
def test_the_sums_agree_with_plain_numpy(layout):
    generator, rows = np.random.default_rng(0), layout.reported_dim or layout.state_dim
    blocks = [
        (
            (1000 + generator.normal(size=(layout.state_dim, size))).astype(layout.dtype),
            (-500 + generator.normal(size=size)).astype(layout.dtype),
            generator.integers(64, size=size) if size < 1000 else np.arange(size) // 90,
        )
        for size in (3, 1500, 700)
    ]
    level = level_of(blocks, layout)
    weights, values = level.weights(), level.states[:rows].astype(float)
    mean, cov, variance, ess, families = level.moments()
    deviations, labels = values - (values @ weights)[:, None], level.particles.labels[: level.size] >> 24
    shares = np.bincount(labels, weights)
    np.testing.assert_allclose(mean, values @ weights, rtol=0, atol=1e-5)
    np.testing.assert_allclose(cov, deviations * weights @ deviations.T, atol=1e-4)
    squares = [np.bincount(labels, weights * row) ** 2 @ (1 / (1 - shares)) for row in deviations]
    np.testing.assert_allclose(variance, squares, rtol=1e-3)
    np.testing.assert_allclose([ess, families], [1 / (weights @ weights), 1 / (shares @ shares)], rtol=1e-4)
    every = np.concatenate([block[1] for block in blocks]).astype(float)
    assert level.log_evidence == pytest.approx(np.log(np.exp(every + 500).mean()) - 500, abs=1e-5)


def test_the_held_state_takes_its_share_of_a_block():
    """Weights 6, then 1 and 1: the second block's mass of 2 is split 6 : 1 : 1."""
    labels = np.zeros(2, int)
    blocks = [(np.zeros((1, 1)), np.log([6.0]), labels[:1]), (np.ones((1, 2)), np.zeros(2), labels)]
    level = level_of(blocks, Layout(1, 0))
    np.testing.assert_allclose(level.weights(), np.array([1 + 1.5, 0.25, 0.25]) / 3, rtol=1e-6)
    assert level.acceptance == pytest.approx((1 + 2 * 0.25) / 3)


@pytest.mark.parametrize("rows", [1, 4])
def test_undefined_particles_count_for_nothing(rows):
    states = np.tile([np.nan, 1.0, np.inf, 3.0], (rows, 1))
    level = level_of([(states, np.array([np.nan, 0, -np.inf, 0]), np.arange(4))], Layout(rows, 0))
    np.testing.assert_allclose(level.moments()[0], 2)


def test_a_cloud_without_weight_is_an_error():
    level = level_of([(np.ones((1, 4)), np.full(4, -np.inf), np.arange(4))], Layout(1, 0))
    with pytest.raises(ValueError, match="zero or undefined weight at observation 0"):
        level.moments()


ROW, BLOCK, WORDS = np.ones(64, np.float32), np.ones((8, 64), np.float32), np.zeros(64, np.uint32)
MOTION, BEARING = transition.MotionTerms(), Terms()
HOT_LOOPS = {
    "Philox": (lambda out: random._fill_words(out, len(out), 1, 2, 3), [ROW], "vpmuludq"),
    "Box-Muller": (lambda out: random._box_muller(out), [ROW], "vsqrtps"),
    "motion": (
        lambda a, b, c, d: transition.advance(a, b, c, d, d.shift_x),
        [ROW, ROW, ROW, MOTION],
        "vfmadd",
    ),
    "residual": (lambda a, b, c: bearing.fill_residuals(a, b, c), [BEARING, BLOCK, BLOCK], "vdivps"),
    "Student": (
        lambda a, b, c, d: likelihood._weigh_robustly(a, b, c, d),
        [BEARING, BLOCK, ROW, ROW],
        "vdivps",
    ),
    "regimes": (
        lambda a, b, c, d: regimes.coast(a, b, c, d),
        [BLOCK, regimes.RegimeTerms(), ROW, ROW],
        "vsqrtps",
    ),
    "weights": (lambda a, b: weighing._exponentiate(a, a[0], b), [ROW, ROW], "vcvttps2dq"),
    "moments": (
        lambda a, b, c, d: weighing._add_four_rows(a, 0, 0, b, c, d),
        [BLOCK, WORDS, ROW, np.zeros((70, 5))],
        "vfmadd",
    ),
    "resampling": (
        lambda a, b, c: selection._mark_first_children(a, 0, 0.5, 1.5, b, c),
        [ROW, WORDS, WORDS],
        "vcvttps2dq",
    ),
}


@pytest.mark.parametrize("name", HOT_LOOPS)
def test_the_hot_loops_use_wide_vector_registers(name):
    from llvmlite.binding import get_host_cpu_features
    from numba import typeof

    if platform.machine() not in ("x86_64", "AMD64") or not get_host_cpu_features().get("avx2"):
        pytest.skip("the instruction names are those of AVX2")
    function, arguments, instruction = HOT_LOOPS[name]
    compiled = njit(tuple(map(typeof, arguments)), **decorators._OPTIONS)(function)
    lines = next(iter(compiled.inspect_asm().values())).splitlines()
    assert any(instruction in line and ("ymm" in line or "zmm" in line) for line in lines)


def test_sums_do_not_depend_on_where_the_arrays_lie():
    """Small arrays can be neighbours on the heap, which must not switch a loop from vectors to scalars."""
    random = np.random.default_rng(0)
    for size in range(4, 72):
        block, logs, found = random.normal(size=(4, size)).astype("f4"), random.normal(size=size), set()
        for weights_at, logs_at in ((size, 0), (0, size), (1000, 0)):
            memory, sums = np.zeros(1100, "f4"), np.empty((5 + selection.FAMILIES + 1, 5))
            memory[logs_at : logs_at + size] = logs
            log_weights, weights = memory[logs_at : logs_at + size], memory[weights_at : weights_at + size]
            weighing.weigh(block, log_weights, 0, weights, np.zeros(size, np.uint32), sums)
            found.add(sums.tobytes())
        assert len(found) == 1, size
