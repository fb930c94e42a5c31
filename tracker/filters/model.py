"""The one protocol between a state-space model and every engine.

A model maps a block of parent states and a block of standard normal noise to new states and log weights.
Blocks hold one row for each component and one column for each particle. The engine supplies the noise,
so the same model runs on pseudo-random numbers or on Sobol points.
"""

from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]


class Layout(NamedTuple):
    """The shape of a block at one observation.

    Only the first `reported_dim` rows (all, by default) get a mean and a variance. A state may gain rows
    from one observation to the next; the parents then arrive with zeros in the new rows.
    """

    state_dim: int
    noise_dim: int
    dtype: type = np.float64
    reported_dim: int | None = None


class Model(Protocol):
    """A state-space model with its proposal. An observation is any object that the model understands.

    A log weight is log(transition density x observation density / proposal density), which for a bootstrap
    proposal is the observation's log density. A model may overwrite `parents` and `noise`, and return them.
    Engines may call it from several threads at once.
    """

    def layout(self, observation: Any, /) -> Layout:
        """The number of rows in the state and in the noise."""

    def initial(self, noise: Array, observation: Any, /) -> tuple[Array, Array]:
        """States (state_dim, n) and log weights (n,) at the first observation, from noise (noise_dim, n)."""

    def transition(self, parents: Array, noise: Array, observation: Any, /) -> tuple[Array, Array]:
        """States and log weights at a later observation, from parents (state_dim, n)."""
