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


def path_covariance(times, std, q):
    """The prior covariance of the states at all `times`, one after another."""
    cov = np.zeros((4 * len(times),) * 2)
    cov[:4, :4] = np.diag(std) ** 2
    for index, gap in enumerate(np.diff(times), 1):
        motion, noise = motion_matrices(gap, q)
        now, before = slice(4 * index, 4 * index + 4), slice(4 * index - 4, 4 * index)
        cov[now, : now.start] = motion @ cov[before, : now.start]
        cov[: now.start, now] = cov[now, : now.start].T
        cov[now, now] = motion @ cov[before, before] @ motion.T + noise
    return cov


def exact_last_state(bearings, tables, draws=4000):
    """The posterior mean for a target far from its sensors, to a thousandth of a deviation.

    It weighs mirrored draws from the Gaussian at the likeliest path, so sharp bearings cost it nothing.
    """
    times = np.unique([bearing.time for bearing in bearings])
    start, std = (np.array(list(tables["prior"][key].values())) for key in ("mean", "std"))
    mean = np.concatenate([motion_matrices(time - times[0], 0)[0] @ start for time in times])
    cov = path_covariance(times, std, tables["motion"]["q"])
    rows = 4 * np.searchsorted(times, [bearing.time for bearing in bearings])
    sigmas = np.radians([each.sigma_deg or tables["sensors"]["default"]["sigma_deg"] for each in bearings])

    def misses(paths):
        angles = [residuals(each, *paths[row : row + 2]) for each, row in zip(bearings, rows, strict=True)]
        return np.array(angles) / sigmas[:, None]

    path = mean
    for _ in range(8):
        missed = misses(path[:, None])
        slopes = (missed - misses(path[:, None] + 1e-4 * np.eye(len(path)))) / 1e-4
        gain = np.linalg.solve(slopes @ cov @ slopes.T + np.eye(len(rows)), slopes @ cov).T
        centre, path = path, mean + gain @ (missed[:, 0] + slopes @ (path - mean))
    values, vectors = np.linalg.eigh(cov - gain @ slopes @ cov)
    offsets = vectors * np.sqrt(values.clip(0)) @ np.random.default_rng(0).normal(size=(len(path), draws))
    paths = path[:, None] + np.hstack([offsets, -offsets])
    linear = missed - slopes @ (paths - centre[:, None])
    weights = np.exp(0.5 * (linear**2 - misses(paths) ** 2).sum(axis=0))
    return paths[-4:] @ weights / weights.sum()


def exact_states(bearings, tables):
    """What a filter should give at each time."""
    times = sorted({bearing.time for bearing in bearings})
    return np.array([exact_last_state([b for b in bearings if b.time <= time], tables) for time in times])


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


def elevation_to(x, y, z, sensor_x, sensor_y, sensor_z):
    return np.degrees(np.arctan2(z - sensor_z, np.hypot(x - sensor_x, y - sensor_y)))


def bootstrap_in_space(bearings, tables, particles, seed):
    """As `bootstrap`, but it samples z and vz too. Rows are those of `as_rows_in_space`.

    They begin at the first elevation. A free height starts on that ray, which is as likely as any.
    """
    random, motion, sensor = np.random.default_rng(seed), tables["motion"], tables["sensors"]["default"]
    mean, std = (list(tables["prior"][key].values()) for key in ("mean", "std"))
    ground, up = random.normal(mean, std, (particles, 4)), None
    rows, likelihood, times = [], 0.0, sorted({bearing.time for bearing in bearings})

    def density(errors_deg, sigma_deg):
        return np.exp(-0.5 * (errors_deg / sigma_deg) ** 2) / (np.radians(sigma_deg) * np.sqrt(2 * np.pi))

    for before, time in zip([None, *times], times, strict=False):
        now, weights = [bearing for bearing in bearings if bearing.time == time], np.ones(particles)
        if before is not None:
            matrix, noise = motion_matrices(time - before, motion["q"])
            ground = ground @ matrix.T + random.normal(size=ground.shape) @ np.linalg.cholesky(noise).T
        if "height_m" in motion:
            up = _about_known_height(up, ground, now[-1], time - (before or time), motion, random)
        elif up is not None:
            up = (
                up @ matrix[::2, ::2].T + random.normal(size=up.shape) @ np.linalg.cholesky(noise[::2, ::2]).T
            )
        for each in now:
            place = each.sensor_x, each.sensor_y, each.sensor_z
            weights *= density(np.degrees(residuals(each, *ground.T[:2])), sensor["sigma_deg"])
            if each.elevation_deg is not None and up is None:
                slopes = np.tan(
                    np.radians(random.normal(each.elevation_deg, sensor["sigma_elevation_deg"], particles))
                )
                zs = each.sensor_z + slopes * np.hypot(*(ground[:, :2] - place[:2]).T)
                up, weights = (
                    np.column_stack([zs, random.normal(0, motion["speed"], particles)]),
                    weights / np.pi,
                )
            elif each.elevation_deg is not None:
                errors = each.elevation_deg - elevation_to(*ground.T[:2], up[:, 0], *place)
                weights *= density(errors, sensor["sigma_elevation_deg"])
        likelihood += np.log(weights.mean())
        weights /= weights.sum()
        chosen = random.choice(particles, particles, p=weights)
        if up is not None:
            cloud = np.column_stack([ground[:, :2], up])
            centre = weights @ cloud
            offsets = (cloud - centre)[:, :3]
            rows.append([*centre, *(offsets.T * weights @ offsets)[np.triu_indices(3)], likelihood])
            up = up[chosen]
        ground = ground[chosen]
    return np.array(rows)


def _about_known_height(up, ground, latest, gap, motion, random):
    """A critically damped spring. Its noise is whatever keeps the spread of height and climb steady."""
    height, std = motion["height_m"], motion["height_std_m"]
    offsets = np.column_stack(
        [ground[:, :2] - (latest.sensor_x, latest.sensor_y), np.full(len(ground), latest.sensor_z - height)]
    )
    rate = 4 * motion["speed"] / (np.linalg.norm(offsets, axis=1) + 8 * std)
    steady = std**2 * np.array([[rate**0, 0 * rate], [0 * rate, rate**2]]).transpose(2, 0, 1)
    matrix = np.exp(-rate * gap) * np.array(
        [[1 + rate * gap, gap + 0 * rate], [-(rate**2) * gap, 1 - rate * gap]]
    )
    matrix = matrix.transpose(2, 0, 1) * (up is not None)
    kept = 0 if up is None else np.einsum("nij,nj->ni", matrix, up - (height, 0))
    roots = np.linalg.cholesky(steady - matrix @ steady @ matrix.transpose(0, 2, 1))
    return kept + np.einsum("nij,nj->ni", roots, random.normal(size=(len(rate), 2))) + (height, 0)


def as_rows_in_space(estimates):
    """x, y, z and vz, the upper triangle of `cov_xyz`, and the log likelihood, where there is a z."""
    raised, upper = [each for each in estimates if each.cov_xyz], np.triu_indices(3)
    means = [(each.state.x, each.state.y, each.state.z, each.state.vz) for each in raised]
    covs = [np.array(each.cov_xyz)[upper] for each in raised]
    return np.column_stack([means, covs, [each.log_likelihood for each in raised]])
