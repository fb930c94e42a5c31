"""Beacon trials: how far the bearings lie from a known target, and the settings that say so."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize_scalar
from scipy.stats import t

from tracker.config import Config
from tracker.errors import InputError, set_option
from tracker.filters.model import Array
from tracker.formats.read.content_checks import rows_by
from tracker.formats.read.truth import TruthTrack, truth_of
from tracker.locating.groups import Group
from tracker.locating.model import lines_of, make_density
from tracker.locating.occasions import GAP_S
from tracker.locating.posterior.density import LOG_SCALES, residuals_at
from tracker.messages import Estimate
from tracker.models.grid import grid_of

_DAY_S = 86_400.0
_LEAST_FOR_OWN = 10  # Bearings. Fewer give a sensor's own scale to no better than 30%.
_CLEAR = 3.0  # Standard errors, beyond which a bias or a sensor's own scale is worth a setting.
_SCALE_ERROR = 0.94  # Of the log of Student's scale (four degrees of freedom) from one bearing.


class Errors(NamedTuple):
    """Bearings less the truth, in radians, each with its sensor and its sensor's kind of noise."""

    residuals: Array
    sensors: list[str]
    dofs: Array
    outlier_rates: Array

    def of(self, rows: Sequence[int]) -> "Errors":
        at = list(rows)
        return Errors(
            self.residuals[at], [self.sensors[row] for row in at], self.dofs[at], self.outlier_rates[at]
        )

    def scale_deg(self, bias: float = 0.0) -> float:
        """The maximum-likelihood `sigma_deg`."""
        dofs = np.where(self.dofs > 0, self.dofs, np.inf)
        with np.errstate(divide="ignore"):
            kept, floor = np.log1p(-self.outlier_rates), np.log(self.outlier_rates / math.tau)

        def cost(log_scale: float) -> float:
            # SciPy's density, since `log_shape` takes one float32 at a time.
            core = t.logpdf((self.residuals - bias) / math.exp(log_scale), dofs) - log_scale
            return -float(np.logaddexp(kept + core, floor).sum())

        rungs = np.linspace(*LOG_SCALES, 30)
        best = int(np.argmin([cost(rung) for rung in rungs]))
        bounds = rungs[max(best - 1, 0)], rungs[min(best + 1, len(rungs) - 1)]
        return math.degrees(math.exp(minimize_scalar(cost, bounds=bounds).x))


def trial_report(
    groups: Sequence[Group], fixes: Sequence[Estimate], truths: Mapping[str, TruthTrack], config: Config
) -> str:
    """The fixes' errors, the bearings' error scale, and the `--set` options that state it."""
    known = [(group, fix, truth_of(truths, fix)) for group, fix in zip(groups, fixes, strict=True)]
    trials = [(group, fix, place) for group, fix, truth in known if truth and (place := _still(truth, group))]
    if not trials:
        raise InputError(
            "the truth matches no fix. It needs the columns of --by, or else each fix's track at about "
            f"its time; the first fix is of track {fixes[0].track!r} at time {fixes[0].time:.3f}"
        )
    distances, inside = np.array([truth.miss(fix) for _, fix, truth in trials]).T
    parts = [_errors(group, truth, config) for group, _, truth in trials]
    residuals, sensors, dofs, rates = (np.concatenate(part) for part in zip(*parts, strict=True))
    errors = Errors(residuals, sensors.tolist(), dofs, rates)
    scale, count, bias = errors.scale_deg(), len(residuals), float(np.median(residuals))
    lines = [
        f"Trials: {len(trials):,} of {len(fixes):,} fixes have a truth. Their RMSE is "
        f"{math.sqrt(np.mean(distances**2)):,.4g} m, and {inside.mean():.0%} of their ellipses hold it.",
        f"Their {count:,} bearings have an error scale of {scale:.3g} degrees, good to about "
        f"{_SCALE_ERROR / math.sqrt(count):.0%}. Use",
        "  " + " ".join([_sigma_option("default", scale), *_own_options(errors, scale, config)]),
    ]
    if (
        count >= _LEAST_FOR_OWN
        and abs(math.degrees(bias)) > _CLEAR * 1.33 * errors.scale_deg(bias) / count**0.5
    ):
        total = round(config.sensor("default").bias_deg + math.degrees(bias), 2)
        lines += [
            f"They read {abs(math.degrees(bias)):.3g} degrees too {'high' if bias > 0 else 'low'}, as a "
            "missing declination would make them. To correct that too, use",
            f"  {set_option('sensors.default.bias_deg', total)} "
            + _sigma_option("default", errors.scale_deg(bias)),
        ]
    return "\n".join(lines)


def _still(truth: TruthTrack, group: Group) -> TruthTrack | None:
    """Where the beacon lay. It was carried from one trial to the next, so a long gap is not interpolated."""
    times, places, time = truth.times, truth.positions, group.time
    after = int(times.searchsorted(time))
    before, is_between = max(after - 1, 0), 0 < after < len(times)
    away_s = np.maximum(group.measurements[0].time - times, times - time)
    if (places == places[0]).all() and not (len(times) > 1 and group.has_times):
        place = places[0]
    elif not group.has_times:
        return None
    elif is_between and (times[after] - times[before] <= GAP_S or (places[after] == places[before]).all()):
        place = truth.at(time)[0]
    elif not (times % _DAY_S).any() and time - time % _DAY_S in times:  # The truth gives only dates.
        place = truth.at(time - time % _DAY_S)[0]
    elif away_s.min() <= GAP_S:
        place = places[away_s.argmin()]
    else:
        return None
    return TruthTrack(np.zeros(1), np.array([place]), truth.geographic)


def _errors(group: Group, truth: TruthTrack, config: Config) -> Errors:
    first, second = truth.at(group.time)[0].tolist()
    centre, target = None, (first, second)
    if grid := grid_of(config.input):
        target = grid.place_sensor(target, truth.geographic)[0]
    if grid.on_globe if grid else truth.geographic:
        centre, target = target, (0.0, 0.0)
    lines = lines_of(group, config, centre)
    return Errors(
        residuals_at(make_density(group, lines, config, centre), *target),
        [each.sensor for each in group.measurements],
        np.array([line.noise.dof for line in lines]),
        np.array([line.noise.outlier_rate for line in lines]),
    )


def _own_options(errors: Errors, pooled_deg: float, config: Config) -> list[str]:
    """For each sensor that is clearly better or worse than the rest, or whose own table hides the default."""
    options = []
    for rows in rows_by(errors.sensors):
        name, is_enough = errors.sensors[rows[0]], len(rows) >= _LEAST_FOR_OWN
        scale = errors.of(rows).scale_deg() if is_enough else pooled_deg
        differs = abs(math.log(scale / pooled_deg)) > _CLEAR * _SCALE_ERROR / math.sqrt(len(rows))
        if name != "default" and (
            differs or config.sensor(name).sigma_deg != config.sensor("default").sigma_deg
        ):
            options.append(_sigma_option(name, scale))
    return options


def _sigma_option(sensor: str, degrees: float) -> str:
    return set_option(("sensors", sensor, "sigma_deg"), max(float(f"{degrees:.3g}"), 1e-4))
