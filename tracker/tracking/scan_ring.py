"""A track's recent scans, kept where kernels can see them and in memory that is used again."""

import math

from tracker.config import Config
from tracker.filters.bank import Bank
from tracker.filters.history import LevelHistory, ring
from tracker.learning.learner import Calibration
from tracker.models.climbing import ROWS as HEIGHT_ROWS
from tracker.models.cloud import Cloud
from tracker.models.geodesy import Place
from tracker.models.inputs import StatedModel
from tracker.models.measurements import kinds
from tracker.models.measurements.bearing import placed
from tracker.models.measurements.measurement import Measurement
from tracker.models.measurements.noise import REMEMBERED_SENSORS
from tracker.models.step import TrackingModel
from tracker.tracking.describing import Description
from tracker.tracking.scan import ENGINES, Scan
from tracker.tracking.sensors import Sensors
from tracker.tracking.window_state import Settings, WindowState, add_reading, open_scan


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
                model.motion, model.regularises, model.restarts, model.learns_scale, settings.precision,
                settings.variance_lag != "auto", settings.step == "block",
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
            scan.learner.reserve(len(self.sensors.names) * self.model.learns)
        else:
            scan = self.state.scan(count)
        scan.measurements, scan.engine, scan.reason, scan.elevations = [], engine, reason, None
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
            sensor = self.sensors.meet(measurement)
            for each in self.state.slots if self.model.learns else ():
                each.learner.reserve(len(self.sensors.names))
        scan.measurements.append(measurement)
        if (count := len(scan.measurements)) > scan.readings.capacity:
            scan.reserve(2 * count - 1)
            self.state.description.sightings.reserve(2 * count - 1)
        first, second = measurement.place
        add_reading(self.state, index, sensor, first, second, measurement.angle, measurement.mirror)
        if measurement.geographic:
            reading = scan.readings[-1]
            reading.shown = placed(measurement, self.reference)
            reading.placed = placed(measurement, scan.plane.centre)
        kinds.read(measurement, scan.readings)

    def refer_to(self, reference: Place) -> None:
        """Count x and y from this place, in the scans so far too."""
        self.reference = reference
        for scan in self.scans:
            for reading, measurement in zip(scan.readings, scan.measurements, strict=True):
                reading.shown = placed(measurement, reference)

    def sensor_keys(self) -> list[int]:
        """Of the sensors that an estimate may yet name."""
        keys = [reading.sensor.key for scan in self.scans for reading in scan.readings]
        for scan in self.scans:
            keys += scan.learner.heard["key"].tolist() if scan.has_learned else []
            keys += scan.elevations.heights if scan.elevations else []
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
        latest = {each.sensor: each for scan in self.scans for each in scan.measurements}
        kept = sum(self.model.bearings_of(each).noise.is_remembered for each in latest.values())
        rows, lag = self.model.motion.rows + 2 * min(kept, REMEMBERED_SENSORS), self.settings.variance_lag
        raised = {each.sensor for scan in self.scans for each in scan.measurements if each.elevation}
        drawn = [scan.step.height_rows for scan in self.scans[: self.history.count]]
        rows += max([*drawn, HEIGHT_ROWS + 2 * min(len(raised), REMEMBERED_SENSORS) if raised else 0])
        return 4 * ((self.settings.window + 1) * (rows + 5) + (0 if lag == "auto" else lag))
