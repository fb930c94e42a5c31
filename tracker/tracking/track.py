"""One target's track, driven by two verbs: take this bearing; do this much work."""

import bisect
import math

import numpy as np

from tracker.config import Config
from tracker.errors import BearingError
from tracker.filters.model import Array
from tracker.messages import Bearing, Estimate
from tracker.models.frames import distance, turned, unproject
from tracker.models.motion import X, Y
from tracker.models.noise import REMEMBERED_SENSORS
from tracker.models.sensors import Report, make_report
from tracker.models.start import crossing_range
from tracker.tracking import checkpoint
from tracker.tracking.estimates import make_estimate
from tracker.tracking.fallback import FEWEST_PARTICLES, Fallback, Load, collapsed
from tracker.tracking.moment import Moment
from tracker.tracking.window import Window

__all__ = ["Load", "Track"]

MAX_BEARINGS_AT_ONE_TIME = 1024
FARTHEST_SENSOR_M = 5e6
_YOUNG = 2  # A track of no more observation times than this gives way to a sensor far from it.
_FEWEST_AT_REST = 8192  # Fewer particles than this cannot show that `precision` is met.
_UNLOADED = Load()


class Track:
    """It has no I/O and no clock, so the same verbs in the same order give the same bytes.

    Use it from one thread at a time. `threads` only spreads large blocks over cores.
    """

    def __init__(self, name: str = "default", config: Config | None = None, *, threads: int = 1) -> None:
        self.name, self.config = name, config or Config()
        self.window = Window(name, self.config, threads)
        self._fallback = Fallback()
        self._finished = True

    def observe(self, bearing: Bearing, load: Load = _UNLOADED) -> list[Estimate]:
        """Take a bearing, and return the finals that it makes due.

        A late one inside the window is inserted, and the later times are drawn again and published again.
        Raises `BearingError`, and changes nothing, if the bearing cannot be used.
        """
        report, window, time = (
            make_report(bearing, self.config.sensor(bearing.sensor)),
            self.window,
            float(bearing.time),
        )
        moved = self._check(report, time)
        finals = []
        if not window.moments or time > window.moments[-1].time:
            finals = self.finish()
            index = len(window.moments)
            window.moments.append(self._next_moment(time, load))
        else:
            if time < window.moments[-1].time:
                window.draw()  # Before the window moves on, as it would be had anyone asked for an estimate.
            index = bisect.bisect_left(window.moments, time, key=lambda moment: moment.time)
            if window.moments[index].time != time:
                later = window.moments[index]
                window.moments.insert(index, Moment(time, [], later.engine, later.reason, later.budget))
        window.moments[index].reports.append(report)
        if moved or len(window.moments) == 1:
            self._anchor(window.moments[index], report, moved)
        for moment in window.moments[index:]:
            moment.revised, moment.published = moment.revised or moment.published, False
        window.redraw_from(min(index, self._find_scale(report)))
        self._finished = False
        return finals + self._trim()

    def work(self, proposals: float) -> int:
        """Draw whole blocks until there are at least this many proposals or the track rests."""
        done = 0
        while done < proposals and not self.resting:
            done += self.window.refine()
        return done

    def estimate(self) -> Estimate:
        """The provisional estimate at the newest time."""
        if not self.window.moments:
            raise ValueError(f"track {self.name!r} has no estimate before its first bearing")
        self.window.draw()
        return self._estimate(len(self.window.moments) - 1, final=False)

    def finish(self) -> list[Estimate]:
        """The finals still owed. The track then rests until its next bearing."""
        self.window.draw()
        self._finished = True
        return self._publish(len(self.window.moments))

    @property
    def resting(self) -> bool:
        if self._finished:
            return True
        window, precision = self.window, self.config.filter.precision
        window.draw()
        if window.moments[-1].engine != "simcmc" or window.bank.full:
            return True
        return precision > 0 and window.bank.newest.size >= _FEWEST_AT_REST and self.error <= precision

    @property
    def error(self) -> float:
        """The Monte Carlo error of the position, as a share of its posterior spread."""
        if not self.window.moments:
            return 0.0
        self.window.draw()
        _, cov, variance, ess, _ = self.window.bank.newest.moments()
        shares = (variance[axis] / cov[axis, axis] for axis in (X, Y) if cov[axis, axis] > 0)
        return math.sqrt(max((*shares, 0.25 / ess)))

    @property
    def time(self) -> float | None:
        """The newest observation time."""
        return self.window.moments[-1].time if self.window.moments else None

    @property
    def oldest_time(self) -> float:
        """A bearing before this is too late."""
        window = self.window
        return math.nextafter(window.moments[0].time, math.inf) if window.chain.dropped else -math.inf

    @property
    def falling_back(self) -> bool:
        """Whether the fallback has taken over from the bank."""
        return self._fallback.reason is not None

    @property
    def first_proposals(self) -> int:
        """How many proposals have gone into first answers, which `work` does not count."""
        self.window.draw()
        return self.window.drawn

    def limit(self, max_particles: int) -> None:
        """Set the cap for each level, up to the config's, and thin the levels that are above it."""
        window = self.window
        window.draw()
        cap = max(min(max_particles, self.config.filter.max_particles), 1)
        if cap < window.bank.max_particles:
            window.thin(cap)
        window.bank.max_particles = cap

    @property
    def memory_bytes(self) -> int:
        chain = self.window.chain
        levels = [*chain.levels, *([chain.spare] if chain.spare else [])]
        return sum(level.memory_bytes for level in levels) + sum(
            each.nbytes for each in chain.dropped_ancestors
        )

    @property
    def bytes_per_particle(self) -> int:
        """The most that the window holds for each unit of the cap, with the sensors heard so far."""
        window, settings = self.window, self.config.filter
        sensors = {report.sensor for moment in window.moments for report in moment.reports}
        remembered = sum(window.planner.noise(sensor).remembers for sensor in sensors)
        rows = window.model.dynamics.rows + 2 * min(remembered, REMEMBERED_SENSORS)
        traced = 0 if settings.variance_lag == "auto" else settings.variance_lag
        return 4 * ((settings.window + 1) * (rows + 5) + traced)

    def cloud(self, count: int) -> Array:
        """(count, 2) positions drawn from the newest level, in the frame of the estimate's state."""
        state, window = self.estimate().state, self.window
        cloud = window.cloud(len(window.moments) - 1)
        east, north = window.bank.newest.sample(count, cloud.summary.ess)[:2] - cloud.summary.mean[:2, None]
        if cloud.step.centre is not None and window.reference is not None:
            to_true = unproject(cloud.step.centre, cloud.mean[X], cloud.mean[Y])[1]
            east, north = turned(east, north, to_true - unproject(window.reference, state.x, state.y)[1])
        return np.column_stack((state.x + east, state.y + north))

    def checkpoint(self, particles: int | None = None) -> bytes:
        """The track as bytes: exact, or thinned to this many particles for each level."""
        self.window.draw()  # Or the bytes would depend on whether anyone had asked for an estimate.
        return checkpoint.dump(self.name, self.config, self.window, self._fallback, self._finished, particles)

    @classmethod
    def restore(cls, data: bytes, config: Config | None = None, *, threads: int = 1) -> "Track":
        """Carry on from a checkpoint. Under another motion model its window of bearings is tracked afresh."""
        saved = checkpoint.load(data)
        track = cls(saved.name, config, threads=threads)
        checkpoint.fill(track.window, saved, track.config)
        track._fallback, track._finished = saved.fallback, saved.finished
        return track

    def _check(self, report: Report, time: float) -> bool:
        """Refuse what cannot be used. Returns whether a young track must move to this sensor."""
        recent = self.window.moments
        if not recent:
            return False
        known = recent[-1].reports[-1]
        if report.geographic != known.geographic:
            kinds = ("sensor_x and sensor_y", "lat and lon")
            raise BearingError(
                "mixed_frames",
                f"sensor {report.sensor!r} is placed by {kinds[report.geographic]}, "
                f"but track {self.name!r} is in {kinds[known.geographic]}",
            )
        if time <= recent[0].time and time < self.oldest_time:
            raise BearingError(
                "too_late",
                f"time {time!r} is not after {recent[0].time!r}, where track {self.name!r} is settled",
            )
        if time <= recent[-1].time and any(
            len(moment.reports) >= MAX_BEARINGS_AT_ONE_TIME and moment.time == time for moment in recent
        ):
            raise BearingError("too_many", f"time {time!r} already has {MAX_BEARINGS_AT_ONE_TIME} bearings")
        apart_m = distance(report, known) if report.geographic else 0.0
        if apart_m <= FARTHEST_SENSOR_M:
            return False
        if time > recent[-1].time and not self.window.chain.dropped and len(recent) <= _YOUNG:
            return True
        raise BearingError(
            "too_far",
            f"sensor {report.sensor!r} is {apart_m / 1000:,.0f} km from the last sensor of {self.name!r}",
        )

    def _anchor(self, moment: Moment, report: Report, moved: bool) -> None:
        """A geographic track's x and y count from the prior's place, or else from its first sensor."""
        window, prior = self.window, self.config.prior
        moment.restart = moved
        if report.geographic and (moved or window.reference is None):
            window.reference = report.place
            if prior is not None and prior.mean.lat is not None and prior.mean.lon is not None:
                window.reference = prior.mean.lat, prior.mean.lon

    def _next_moment(self, time: float, load: Load) -> Moment:
        settings, window = self.config.filter, self.window
        budget = max(int(load.budget or settings.particles), 1)
        if settings.engine != "simcmc":
            return Moment(time, [], settings.engine, "configured", budget)
        if settings.fallback != "none":
            collapse = bool(window.moments) and collapsed(window.cloud(len(window.moments) - 1).summary)
            self._fallback = self._fallback.after(load, collapse)
            if self._fallback.reason is not None:
                return Moment(
                    time, [], settings.fallback, self._fallback.reason, max(budget, FEWEST_PARTICLES)
                )
        return Moment(time, [], "simcmc", "configured", budget)

    def _find_scale(self, report: Report) -> int:
        """Returns the first moment to draw again, or the end of the window.

        A track that began with no idea of range has few particles at any one. The first bearing from a
        second sensor shows the scale, so the window starts again with a prior around it.
        """
        window, end = self.window, len(self.window.moments)
        if self.config.prior is not None or self.config.start.range_m or end < 2:
            return end
        if window.chain.dropped and window.moments[0].health.sensor is None:
            return end
        start = max((index for index, moment in enumerate(window.moments) if moment.restart), default=0)
        others = [each for moment in window.moments[start:] for each in moment.reports if each is not report]
        if (
            not others
            or any(each.sensor != others[0].sensor for each in others)
            or report.sensor == others[0].sensor
        ):
            return end
        if window.moments[start].hint_m is not None:
            return end
        centre = report.place if report.geographic else None
        crossed = crossing_range(window.planner.beams(centre, [others[-1], report]))
        hint_m = crossed[0] if crossed else distance(others[-1], report)
        if hint_m == 0:
            return end
        start = max(start, 1 if window.chain.dropped else 0)
        window.moments[start].restart, window.moments[start].hint_m = True, hint_m
        return start

    def _trim(self) -> list[Estimate]:
        """The window keeps one more moment than receives particles: the parent of the others."""
        window, keep = self.window, self.config.filter.window + 1
        excess = len(window.moments) - keep
        if excess <= 0:
            return []
        finals = []
        if len(window.chain.levels) <= excess or not window.moments[excess].published:
            window.draw()
            finals = self._publish(excess + 1)
        window.trim(keep)
        return finals

    def _publish(self, count: int) -> list[Estimate]:
        """Finals for those of the oldest `count` moments that have none, which always come last."""
        finals, moments = [], self.window.moments
        oldest = count
        while oldest and not moments[oldest - 1].published:
            oldest -= 1
        for index in range(oldest, count):
            finals.append(self._estimate(index, final=True))
            moments[index].published = True
        return finals

    def _estimate(self, index: int, final: bool) -> Estimate:
        window, oldest = self.window, max(index + 1 - self.config.filter.window, 0)
        levels = [level.proposals for level in window.chain.levels[oldest : index + 1]]
        return make_estimate(
            self.name, window.moments[index], window.cloud(index), window.reference, levels, final
        )
