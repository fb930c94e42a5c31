"""A track's motion: one transition that all its particles share, or a regime for each."""

import math

from tracker.compiling.decorators import subroutine
from tracker.compiling.records import Record
from tracker.config.tracking import Motion
from tracker.models.motion.regimes import VELOCITY_VARIANCE, Regimes
from tracker.models.motion.transition import LEAST, VY, Transition, discretise

# For keys that a config leaves out: a vehicle that holds its course for minutes.
_DEFAULT_Q, _DEFAULT_SPEED, _DEFAULT_DECAY_S = 1.0, 10.0, 300.0


class MotionModel(Record):
    """Acceleration of density `q`, on a velocity that decays in `decay_s` and starts within `speed`.

    With regimes those three are only the particles' mean, and `speed` is 0 if it is left to be learned.
    """

    q: float
    speed: float
    decay_s: float
    still: bool
    has_regimes: bool
    learned: bool  # Nothing is stated of them.
    regimes: Regimes

    @property
    @subroutine
    def rows(self) -> int:
        return (VELOCITY_VARIANCE if self.has_regimes else VY) + 1

    @subroutine
    def transition(self, gap_s: float) -> Transition:
        return (
            Transition(0.0, 0.0, 0.0, 0.0, 0.0) if self.still else discretise(self.q, 1 / self.decay_s, gap_s)
        )


def motion_of(settings: Motion) -> MotionModel:
    """`[motion]` with its defaults filled in."""
    kind, q, speed = settings.kind, settings.q, settings.speed and max(settings.speed, LEAST)
    if kind == "learned":
        return MotionModel(decay_s=math.inf, has_regimes=True, learned=True)
    if kind == "constant_velocity":
        return MotionModel(_DEFAULT_Q if q is None else q, speed or _DEFAULT_SPEED, math.inf)
    decay_s = max(settings.decay_s or _DEFAULT_DECAY_S, LEAST)
    if speed is None and q:
        speed = max(math.sqrt(q * decay_s / 2), LEAST)
    if kind == "manoeuvring":
        speed, regimes = (
            speed or 0.0,
            Regimes(decay_rate=max(1 / decay_s, LEAST**2), agility=settings.agility),
        )
        regimes.speed = speed * math.exp(-(settings.agility**2))  # So that the mean square is the config's.
        return MotionModel(2 * speed**2 / decay_s, speed, decay_s, has_regimes=True, regimes=regimes)
    speed = 0.0 if kind == "still" else speed or _DEFAULT_SPEED
    return MotionModel(2 * speed**2 / decay_s if q is None else q, speed, decay_s, kind == "still")
