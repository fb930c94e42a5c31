"""Simulated targets. Each holds `state` (x, y, vx, vy) and moves on by any number of seconds."""

import math
from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike, NDArray


class Target(Protocol):
    """Anything that a scenario can take bearings of."""

    state: NDArray[np.float64]

    def advance(self, seconds: float) -> None: ...


class DriftingTarget:
    """Constant velocity under white acceleration of density `q`, exact for any time step."""

    def __init__(self, random: np.random.Generator, state: ArrayLike, q: float) -> None:
        self.state = np.array(state, dtype=np.float64)
        self._random = random
        self._q = q

    def advance(self, seconds: float) -> None:
        kick, rest = math.sqrt(self._q * seconds) * self._random.standard_normal((2, 2))
        self.state[:2] += seconds * (self.state[2:] + kick / 2 + rest / math.sqrt(12))
        self.state[2:] += kick


class PatrollingTarget:
    """Runs straight legs between random waypoints within `radius_m` of the origin, turning between them."""

    _STEP_S = 0.25
    _TURN_RAD_PER_S = math.radians(9.0)
    _ACCELERATION = 1.0

    def __init__(self, random: np.random.Generator, radius_m: float, speeds: tuple[float, float]) -> None:
        self._random = random
        self._radius_m = radius_m
        self._speeds = speeds
        self._position = self._somewhere()
        self._choose_leg()
        self._speed = self._wanted_speed
        self._heading = random.uniform(-math.pi, math.pi)
        self.advance(0.0)

    def advance(self, seconds: float) -> None:
        steps = math.ceil(seconds / self._STEP_S)
        for _ in range(steps):
            self._steer(seconds / steps)
        velocity = self._velocity()
        self.state = np.array([self._position.real, self._position.imag, velocity.real, velocity.imag])

    def _steer(self, seconds: float) -> None:
        ahead = self._waypoint - self._position
        # A waypoint inside the turning circle would be orbited for ever.
        if abs(ahead) < 2 * self._speed / self._TURN_RAD_PER_S:
            self._choose_leg()
        turn = math.remainder(math.atan2(ahead.imag, ahead.real) - self._heading, math.tau)
        before = self._velocity()
        self._heading += _limited(turn, self._TURN_RAD_PER_S * seconds)
        self._speed += _limited(self._wanted_speed - self._speed, self._ACCELERATION * seconds)
        self._position += seconds * (before + self._velocity()) / 2

    def _velocity(self) -> complex:
        return self._speed * complex(math.cos(self._heading), math.sin(self._heading))

    def _choose_leg(self) -> None:
        self._waypoint = self._somewhere()
        self._wanted_speed = self._random.uniform(*self._speeds)

    def _somewhere(self) -> complex:
        angle = self._random.uniform(0, math.tau)
        return self._radius_m * math.sqrt(self._random.random()) * complex(math.cos(angle), math.sin(angle))


def _limited(value: float, limit: float) -> float:
    return max(-limit, min(limit, value))
