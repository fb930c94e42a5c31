"""Plain float64 answers on bearings, which share no code with the tracker."""

import numpy as np

from tracker import config_from_tables, track_bearings


def textbook(mean, std=(30, 30, 3, 3), q=5.0, sigma_deg=0.573):
    axes = ("x", "y", "vx", "vy")
    return {
        "motion": {"model": "constant_velocity", "q": q},
        "sensors": {"default": {"noise": "gaussian", "sigma_deg": sigma_deg}},
        "prior": {"mean": dict(zip(axes, mean, strict=True)), "std": dict(zip(axes, std, strict=True))},
    }


def tracked(bearings, tables, seed=0, engine="simcmc", **work):
    settings = {"seed": seed, "engine": engine} | tables.get("filter", {})
    return list(track_bearings(bearings, config_from_tables(tables | {"filter": settings}), **work))


def states(estimates):
    return np.array([estimate.state.planar for estimate in estimates])


def motion_matrices(gap, q):
    return np.kron([[1, gap], [0, 1]], np.eye(2)), q * np.kron(
        [[gap**3 / 3, gap**2 / 2], [gap**2 / 2, gap]], np.eye(2)
    )


def residuals(bearing, x, y):
    angle = np.radians(bearing.bearing_deg) - np.arctan2(x - bearing.sensor_x, y - bearing.sensor_y)
    return (angle + np.pi) % (2 * np.pi) - np.pi


def bootstrap(bearings, tables, particles, seed):
    """Rows of the mean, the four variances and the log likelihood, one for each time."""
    random, sigma = np.random.default_rng(seed), np.radians(tables["sensors"]["default"]["sigma_deg"])
    mean, std = (list(tables["prior"][key].values()) for key in ("mean", "std"))
    cloud, rows, likelihood = random.normal(mean, std, (particles, 4)), [], 0.0
    times = sorted({bearing.time for bearing in bearings})
    for before, time in zip([None, *times], times, strict=False):
        if before is not None:
            motion, noise = motion_matrices(time - before, tables["motion"]["q"])
            cloud = cloud @ motion.T + random.normal(size=cloud.shape) @ np.linalg.cholesky(noise).T
        weights = np.ones(particles)
        for bearing in (bearing for bearing in bearings if bearing.time == time):
            weights *= np.exp(-0.5 * (residuals(bearing, *cloud.T[:2]) / sigma) ** 2) / (
                sigma * np.sqrt(2 * np.pi)
            )
        likelihood += np.log(weights.mean())
        weights /= weights.sum()
        centre = weights @ cloud
        rows.append([*centre, *weights @ (cloud - centre) ** 2, likelihood])
        cloud = cloud[random.choice(particles, particles, p=weights)]
    return np.array(rows)


def as_rows(estimates):
    return np.column_stack(
        [
            states(estimates),
            [np.diagonal(each.cov) for each in estimates],
            [each.log_likelihood for each in estimates],
        ]
    )


def squared_distance(estimate, x, y):
    """Mahalanobis: under 5.99 is inside the 95% ellipse."""
    miss = np.array([estimate.state.x - x, estimate.state.y - y])
    return miss @ np.linalg.solve(np.array(estimate.cov)[:2, :2], miss)


def bearing_to(x, y, sensor_x, sensor_y):
    return float(np.degrees(np.arctan2(x - sensor_x, y - sensor_y)))
