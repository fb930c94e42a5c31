"""The sensors that a track has heard."""

from collections.abc import Iterable

from tracker.models.inputs import StatedModel
from tracker.models.measurements.measurement import Measurement
from tracker.models.measurements.noise import SensorModel

_MOST_NAMES = 4096  # Beyond twice the names in use and this many, the rest are forgotten.


class Sensors:
    """Kernels know a sensor by its key, and `names` gives its name back."""

    def __init__(self, model: StatedModel) -> None:
        self.names: dict[int, str] = {}
        self._model, self._room = model, _MOST_NAMES
        self._latest: dict[str, tuple[float | None, SensorModel]] = {}

    def known(self, measurement: Measurement) -> SensorModel | None:
        """Its model, if that is the same as at the sensor's last measurement."""
        latest = self._latest.get(measurement.sensor)
        return latest[1] if latest and latest[0] == measurement.message.sigma_deg else None

    def meet(self, measurement: Measurement) -> SensorModel:
        model = self._model.bearings_of(measurement)
        self._latest[measurement.sensor] = measurement.message.sigma_deg, model
        self.names[model.key] = measurement.sensor
        return model

    @property
    def is_crowded(self) -> bool:
        return len(self.names) > self._room

    def keep_only(self, keys: Iterable[int]) -> None:
        self.names, self._latest = {key: self.names[key] for key in keys}, {}
        self._room = 2 * len(self.names) + _MOST_NAMES
