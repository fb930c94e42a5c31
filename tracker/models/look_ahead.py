"""Let the bank choose parents with the new measurements in mind (Pitt and Shephard's auxiliary filter).

A sharp or surprising bearing leaves most parents with no useful child. So each parent's weight is multiplied
by a *favour*: how well its predicted place fits them. Its children's weights are divided by the same
favour, which makes the result exact however poor the guess.

It needs a motion that all particles share, and no jitter, which would move a parent after it was judged.
With learned motion it would gain nothing on real recordings, where most parents fit already.
It looks one time ahead only: first answers hold most of a level's weight, so later top-ups gain nothing.
"""

import math

import numpy as np
from numpy import float32 as f32

from tracker.compiling.arrays import aligned_row, clear
from tracker.compiling.decorators import inlined, kernel, require, subroutine
from tracker.compiling.records import Record, Single, Table
from tracker.filters.model import Array
from tracker.kernels.maths import ONE, ZERO, exp, log
from tracker.kernels.selection import TILE, check_chunks, multiply_by_shares
from tracker.models.geometry import distance_m, line_of_position
from tracker.models.kinds.shared import Terms
from tracker.models.motion.transition import VX, VY, MotionTerms, X, Y
from tracker.models.noise import log_shape

_WORTHWHILE = 2.0  # Parents for each that is useful. Below this the pass over them costs what it gains.
_FEWEST_FITTING = 2.0  # Of the sample. With fewer the cloud is collapsing, and its weights should show that.
# The least favour caps a child's weight if the guess is wrong. The most keeps a few from having all children.
_LEAST, _LOG_MOST = f32(0.15), f32(5)


class LookAhead(Record):
    """Whether a step favours some parents, and how."""

    active: bool
    log_usual_fit: Single  # The mean fit in the cloud's sample. It earns a favour of about one.
    log_mean_favour: float  # Over the whole parent, when its ancestors were last chosen.


@subroutine
def plan(sample: Array, moves: MotionTerms, measured: Table[Terms], ahead: LookAhead) -> None:
    """Look ahead if few of the sample's parents fit. `ahead` starts blank."""
    fits, best, mass, squares = aligned_row(sample.shape[1]), f32(-np.inf), ZERO, ZERO
    _fill_log_fits(sample, 0, moves, measured, fits)
    for i in range(len(fits)):
        best = fits[i] if fits[i] > best else best
    for i in range(len(fits)):
        fit = exp(max(fits[i] - best, f32(-20)))
        mass, squares = mass + fit, squares + fit * fit
    if _FEWEST_FITTING < mass * mass / squares < len(fits) / _WORTHWHILE:
        ahead.active, ahead.log_usual_fit = True, best + np.log(mass / len(fits))


@kernel(nogil=True)
def _fill_log_fits(states: Array, start: int, moves: MotionTerms, measured: Table[Terms], out: Array) -> None:
    """Of the columns from `start`, by how far each one's predicted place lies across each line."""
    require(len(states) > VY and 0 <= start <= states.shape[1] - len(out))
    xs, ys, vxs, vys = states[X, start:], states[Y, start:], states[VX, start:], states[VY, start:]
    reach, step_variance = moves.reach, moves.spread * moves.spread + f32(1e-30)
    misses = aligned_row(len(out))
    clear(out)
    for terms in measured:
        line = line_of_position(terms.detection, 0.0, 0.0, 0.0, terms.known)
        if line.variance == math.inf:
            continue
        # The line's lever changes along it, as a bearing's does with range.
        span_m, east, north = max(line.lever_m, 1.0), -line.normal_y, line.normal_x
        further = line_of_position(
            terms.detection, line.x + span_m * east, line.y + span_m * north, 0.0, terms.known
        )
        growth, x, y = (further.lever_m - line.lever_m) / span_m, moves.shift_x, moves.shift_y
        lever_x, lever_y, normal_x, normal_y = f32(growth * east), f32(growth * north), f32(north), f32(-east)
        to_lever = f32(line.lever_m + growth * (east * (x - line.x) + north * (y - line.y)))
        to_line, variance, errors = f32(distance_m(line, x, y)), terms.variance, terms.errors
        known = 0 <= errors.row < len(states) - 1  # A new sensor's rows are not there yet.
        biases, persistents = states[errors.row * known, start:], states[errors.row * known + 1, start:]
        bias_kept, persistent_kept = f32(errors.bias_kept * known), f32(errors.persistent_kept * known)
        for i in range(len(out)):
            x, y = xs[i] + reach * vxs[i], ys[i] + reach * vys[i]
            lever = x * lever_x + y * lever_y + to_lever
            error = bias_kept * biases[i] + persistent_kept * persistents[i]
            across = x * normal_x + y * normal_y - to_line + lever * error
            misses[i] = across * across / (lever * lever * variance + step_variance)
        dof, wild = f32(terms.detection.noise.dof), max(terms.log_floor - terms.log_peak, f32(-1e4))
        for i in range(len(out)):
            core = log_shape(misses[i], dof)[0]
            out[i] += core if core > wild else wild  # NaN counts as wild too.


@inlined
def _favour(log_fit: f32, log_usual_fit: Single) -> f32:
    return _LEAST + (ONE - _LEAST) * exp(min(max(log_fit - log_usual_fit, f32(-20)), _LOG_MOST))


@subroutine
def favoured_weights(
    states: Array, weights: Array, chunks: Array,
    moves: MotionTerms, measured: Table[Terms], ahead: LookAhead,
) -> Array:  # fmt: skip
    """Each parent's share of its cloud's weight, times its favour."""
    check_chunks(chunks, len(weights))
    out, usual = aligned_row(chunks[-1].stop), ahead.log_usual_fit
    for start in range(0, len(out), TILE):
        tile = out[start : start + TILE]
        _fill_log_fits(states, start, moves, measured, tile)
        for i in range(len(tile)):
            tile[i] = _favour(tile[i], usual)
        multiply_by_shares(weights, chunks, start, tile)
    return out


@subroutine
def fill_corrections(
    parents: Array, moves: MotionTerms, measured: Table[Terms], ahead: LookAhead, out: Array
) -> None:
    """What the log weights of these parents' children must gain, to undo the favour."""
    _fill_log_fits(parents, 0, moves, measured, out)
    usual, log_mean = ahead.log_usual_fit, f32(ahead.log_mean_favour)
    for i in range(len(out)):
        out[i] = log_mean - log(_favour(out[i], usual))
