"""A track's recent scans, kept where kernels can see them and in memory that is used again."""

import math
from collections import Counter

import numpy as np

from tracker.compiling.arrays import aligned
from tracker.config import Config
from tracker.filters.bank import Bank
from tracker.filters.history import LevelHistory, ring
from tracker.learning.learner import Calibration
from tracker.models import kinds
from tracker.models.cloud import Cloud, sample_size
from tracker.models.geodesy import Place
from tracker.models.inputs import StatedModel
from tracker.models.measuring import Measurement
from tracker.models.motion.height import ROWS as HEIGHT_ROWS
from tracker.models.noise import REMEMBERED_SENSORS, sensor_key
from tracker.models.step import TrackingModel
from tracker.tracking.estimates.figures import Description
from tracker.tracking.scans.health import MOST_LATEST, MOST_SCORED
from tracker.tracking.scans.scan import ENGINES, Scan
from tracker.tracking.step.state import NO_CLOUD, Settings, WindowState, add_reading, open_scan
from tracker.tracking.window.sensors import Sensors


class ScanRing:
    """`scans[i]` has the level `history.levels[i]`; the scans beyond the levels are not drawn yet."""

    def __init__(self, name: str, config: Config, threads: int) -> None:
        settings, model = self.settings, self.model = config.filter, StatedModel(config)
        self.history = LevelHistory(TrackingModel(), settings.seed, name, settings.variance_lag, threads)
        self.bank = Bank(
            self.history.model, window=settings.window, max_particles=settings.max_particles,
            step=settings.step, burn_in=settings.burn_in, chain=self.history,
        )  # fmt: skip
        self.state = WindowState(
            Settings(
                model.motion, model.known_height, model.prior is not None, model.regularises, model.restarts,
                model.learns_scale, settings.precision, settings.variance_lag != "auto",
                settings.step == "block",
            ),
            self.bank.schedule, self.history, is_whole=model.learns,
            opening=Calibration(), cloud=Cloud(), description=Description.blank(settings.window),
        )  # fmt: skip
        self.scans: list[Scan] = []
        self.sensors = Sensors(model)
        self.reference: Place | None = None  # Where a geographic track's x and y count from.

    @property
    def settled(self) -> bool:
        """Whether scans have left the window. Its oldest is then only a parent, and cannot be drawn again."""
        return self.history.dropped > 0

    @property
    def oldest_time(self) -> float:
        """A measurement before this is too late."""
        return math.nextafter(self.scans[0].time, math.inf) if self.settled else -math.inf

    def _append(self, time: float, engine: str, reason: str, budget: int) -> Scan:
        if (count := len(self.scans)) == len(self.state.slots):
            self.arrange([*self.scans, scan := Scan.blank()])
            self.reserve(scan)
        else:
            scan = self.state.scan(count)
        scan.measurements, scan.engine, scan.reason = [], engine, reason
        scan.published = scan.revised = False
        open_scan(self.state, time, ENGINES[engine], budget)
        self.scans.append(scan)
        return scan

    def arrange(self, scans: list[Scan]) -> None:
        """Put these in the slots, oldest first. Any beyond `self.scans` wait there for later times."""
        slots = self.state.slots = ring(scans, self.history.dropped)
        self.history.slots = [scan.level for scan in slots]

    def _spare_scans(self) -> list[Scan]:
        return [scan for scan in self.state.slots if scan not in self.scans]

    def read(self, index: int, measurement: Measurement) -> None:
        """Put a measurement where kernels can see it."""
        scan, sensor = self.scans[index], self.sensors.known(measurement)
        if sensor is None:
            if self.sensors.is_crowded:
                self.sensors.keep_only(self.sensor_keys())
            heard = self.sensors.count, len(self.sensors.kinds)
            sensor = self.sensors.meet(measurement)
            for each in self.state.slots if (self.sensors.count, len(self.sensors.kinds)) != heard else ():
                self.reserve(each)
        scan.measurements.append(measurement)
        if (count := len(scan.measurements)) > scan.readings.capacity:
            scan.reserve(2 * count - 1)
            self.state.description.sightings.reserve(2 * count - 1)
        first, second = measurement.place
        add_reading(
            self.state, index, sensor, measurement.follows, first, second,
            measurement.z, measurement.value, measurement.mirror, measurement.curvature,
        )  # fmt: skip
        if measurement.geographic:
            reading = scan.readings[-1]
            reading.placed, shown = measurement.placed(scan.plane.centre), reading.shown
            shown.x, shown.y, shown.value = measurement.placed(self.reference)

    def reserve(self, scan: Scan) -> None:
        """Room for what it may keep of each sensor and kind heard so far."""
        count, heard = self.sensors.count, self.sensors.kinds
        scan.step.errors.states.reserve(min(count, REMEMBERED_SENSORS) * len(heard) + 1)
        scan.health.scores.reserve(min(count, MOST_SCORED))
        scan.health.latest.reserve(min(count * len(heard - {kinds.BEARING}), MOST_LATEST))
        scan.learner.reserve(count * self.model.learns)
        if self.model.learns and kinds.ELEVATION in heard:
            scan.elevations.reserve(count)
            scan.calibration.elevations.reserve(len(scan.elevations.sensors))

    def reserve_cloud(self, scan: Scan) -> None:
        """Room for the sample of its level, however that fills its memory."""
        memory, cloud = scan.level.particles, self.state.cloud
        if len(cloud.room) < (needed := len(memory.states) * sample_size(len(memory.labels))):
            cloud.room, self.state.cloud_serial = aligned((needed,), np.float32), NO_CLOUD

    def refer_to(self, reference: Place) -> None:
        """Count x and y from this place, in the scans so far too."""
        self.reference = reference
        for scan in self.scans:
            for reading, measurement in zip(scan.readings, scan.measurements, strict=True):
                reading.shown.x, reading.shown.y, reading.shown.value = measurement.placed(reference)

    def forget_errors(self, names: list[str]) -> None:
        """These sensors' corrections have changed. Every sensor's lasting error had absorbed their faults."""
        keys = [*map(sensor_key, names)]
        for scan in self.scans[:-1]:  # Any of them may yet be the parent of those that are drawn again.
            scan.step.errors.forget()
            for learner in (scan.learner, scan.elevations) if scan.learned else ():
                learner.forget_misses(keys)

    def sensor_keys(self) -> list[int]:
        """Of the sensors that an estimate may yet name."""
        keys = [reading.sensor.key for scan in self.scans for reading in scan.readings]
        for scan in self.scans:
            for learner in (scan.learner, scan.elevations) if scan.learned else ():
                keys += learner.heard["key"].tolist()
            if scan.is_calibrated:
                keys += [each.key for each in (*scan.calibration.sensors, *scan.calibration.elevations)]
        return keys

    def _drop_oldest(self) -> None:
        self.history.drop(self.scans.pop(0).level)
        self.state.count -= 1

    def _pass_memory_on(self, newest: Scan) -> None:
        """A full level that did not miss needs its parent no more, except for a fixed lag's ancestors."""
        parent, child = self.scans[-3:-1]
        is_full = min(parent.level.size, child.level.size) >= self.bank.max_particles
        may_be_redrawn = self.history.count < len(self.scans) - 1 or (
            child.surprised and self.model.motion.learned
        )
        if is_full and not may_be_redrawn and self.settings.variance_lag == "auto":
            newest.level.particles = parent.level.release()

    def bytes_per_particle(self) -> int:
        """A level has a weight, a label, an ancestor and usually two places in its pool besides its rows."""
        latest = {(each.sensor, each.kind): each for scan in self.scans for each in scan.measurements}
        kept = Counter(
            kind for (_, kind), each in latest.items() if self.model.sensor_of(each).noise.is_remembered
        )
        rows = self.model.motion.rows + sum(2 * min(count, REMEMBERED_SENSORS) for count in kept.values())
        rows += HEIGHT_ROWS * any(kinds.USES_HEIGHT[kind] for _, kind in latest)
        rows, lag = (
            max([rows, *(scan.step.state_dim for scan in self.scans[: self.history.count])]),
            self.settings.variance_lag,
        )
        return 4 * ((self.settings.window + 1) * (rows + 5) + (0 if lag == "auto" else lag))
