"""The sensors that a track has heard."""

from collections.abc import Iterable

from tracker.models.inputs import StatedModel
from tracker.models.measuring import Measurement
from tracker.models.noise import SensorModel

_MOST_NAMES = 4096  # Beyond twice the names in use and this many, the rest are forgotten.


class Sensors:
    """Kernels know a sensor by its key, and `names` gives its name back."""

    def __init__(self, model: StatedModel) -> None:
        self.names: dict[int, str] = {}
        self.kinds: set[int] = set()
        self.count = 0  # At least as many as any record of the track can name.
        self._model, self._room = model, _MOST_NAMES
        self._latest: dict[tuple[str, int], tuple[object, SensorModel]] = {}

    def known(self, measurement: Measurement) -> SensorModel | None:
        """Its model, if that is the same as at the sensor's last measurement."""
        errors, model = self._latest.get((measurement.sensor, measurement.kind), (None, None))
        return model if errors == (measurement.sigma, measurement.learnable, measurement.measured) else None

    def meet(self, measurement: Measurement) -> SensorModel:
        model = self._model.sensor_of(measurement)
        errors = measurement.sigma, measurement.learnable, measurement.measured
        self._latest[measurement.sensor, measurement.kind] = errors, model
        self.kinds.add(measurement.kind)
        self.count += model.key not in self.names
        self.names[model.key] = measurement.sensor
        return model

    @property
    def is_crowded(self) -> bool:
        return len(self.names) > self._room

    def keep_only(self, keys: Iterable[int]) -> None:
        self.names, self._latest = {key: self.names[key] for key in keys}, {}
        self._room = 2 * len(self.names) + _MOST_NAMES
