"""smcx in float32, with the whole stream in one compiled scan, which a live tracker could not have."""

import functools
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import smcx
from serving import Request, problem_of, serve


def _log_density(seen: Any, state: Any, _: Any = None) -> Any:
    """`seen` holds sigma, then the sensor's east and north and the angle for each bearing."""
    east, north, angle = seen[1:].reshape(-1, 3).T
    miss = jnp.arctan2(state[0] - east, state[1] - north) - angle
    return -0.5 * jnp.sum(((miss - 2 * jnp.pi * jnp.rint(miss / (2 * jnp.pi))) / seen[0]) ** 2)


def _move(key: Any, state: Any, matrices: Any) -> Any:
    dynamics, gain = matrices.reshape(2, 4, 4)
    return dynamics @ state + gain @ jax.random.normal(key, (4,))


def _mean(checkpoint: Any) -> Any:
    return jnp.exp(checkpoint.state.log_weights) @ checkpoint.state.particles


@functools.partial(jax.jit, static_argnums=4)
def _start(key: Any, mean: Any, std: Any, seen: Any, particles: int) -> Any:
    def prior(key: Any, count: int) -> Any:
        return mean + std * jax.random.normal(key, (count, 4))

    checkpoint, _ = smcx.bootstrap_init(key, prior, _log_density, seen, particles)
    return checkpoint, _mean(checkpoint)


@jax.jit
def _rest(key: Any, checkpoint: Any, seen: Any, matrices: Any) -> Any:
    def step(checkpoint: Any, inputs: Any) -> Any:
        key, seen, matrices = inputs
        checkpoint, _ = smcx.bootstrap_step(key, checkpoint, _move, _log_density, seen, input_t=matrices)
        return checkpoint, _mean(checkpoint)

    return jax.lax.scan(step, checkpoint, (jax.random.split(key, len(seen)), seen, matrices))[1]


def run(request: Request) -> Iterator[np.ndarray]:
    problem = problem_of(request)
    count, (first_key, later_key) = len(problem.times), jax.random.split(jax.random.key(request["seed"]))
    bearings = np.dstack([problem.sensors, problem.angles]).reshape(count, -1)
    seen = np.column_stack([np.full(count, problem.sigma), bearings]).astype(np.float32)
    matrices = np.stack([problem.dynamics, problem.noise_gains], axis=1).reshape(count, -1).astype(np.float32)

    def means() -> Iterator[np.ndarray]:
        checkpoint, mean = _start(
            first_key, problem.prior_mean, problem.prior_std, seen[0], request["particles"]
        )
        yield np.asarray(mean)
        yield from np.asarray(_rest(later_key, checkpoint, seen[1:], matrices[1:]))

    return means()


if __name__ == "__main__":
    serve("smcx", {"smc": run})
