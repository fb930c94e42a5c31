"""The `particles` package, on a Feynman-Kac model in plain NumPy: faster than its distribution objects."""

from collections.abc import Iterator

import numpy as np
import particles
from scipy.special import ndtri
from serving import Problem, Request, problem_of, serve


class Bearings(particles.FeynmanKac):
    """The textbook model's bootstrap filter, with the inverse transforms that SQMC needs."""

    du = 4

    def __init__(self, problem: Problem, seed: int) -> None:
        super().__init__(len(problem.times))
        self.problem, self.random = problem, np.random.default_rng(seed)

    def M0(self, count: int) -> np.ndarray:
        return self._start(self.random.standard_normal((count, 4)))

    def M(self, t: int, parents: np.ndarray) -> np.ndarray:
        return self._move(t, parents, self.random.standard_normal(parents.shape))

    def Gamma0(self, uniforms: np.ndarray) -> np.ndarray:
        return self._start(ndtri(uniforms))

    def Gamma(self, t: int, parents: np.ndarray, uniforms: np.ndarray) -> np.ndarray:
        return self._move(t, parents, ndtri(uniforms))

    def logG(self, t: int, parents: np.ndarray, states: np.ndarray) -> np.ndarray:
        squares = np.zeros(len(states))
        for (east, north), angle in zip(self.problem.sensors[t], self.problem.angles[t], strict=True):
            miss = np.arctan2(states[:, 0] - east, states[:, 1] - north) - angle
            squares += (miss - 2 * np.pi * np.rint(miss / (2 * np.pi))) ** 2
        return squares * (-0.5 / self.problem.sigma**2)

    def _start(self, noise: np.ndarray) -> np.ndarray:
        return self.problem.prior_mean + self.problem.prior_std * noise

    def _move(self, t: int, parents: np.ndarray, noise: np.ndarray) -> np.ndarray:
        return parents @ self.problem.dynamics[t].T + noise @ self.problem.noise_gains[t].T


def run(request: Request) -> Iterator[np.ndarray]:
    np.random.seed(request["seed"])  # For its resampling. Its Sobol points cannot be seeded.
    engine = particles.SMC(
        fk=Bearings(problem_of(request), request["seed"]),
        N=request["particles"],
        qmc=request["method"] == "sqmc",
        collect="off",
    )
    return (engine.W @ engine.X for _ in engine)


if __name__ == "__main__":
    serve("particles", {"smc": run, "sqmc": run})
