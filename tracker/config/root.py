"""The whole config."""

from typing import Final, Literal

from msgspec import field

from tracker.config.association import Association
from tracker.config.http import Http
from tracker.config.input import Input
from tracker.config.section import Section
from tracker.config.service import Cluster, Daemon, Journal, Limits, Mqtt, Zeromq
from tracker.config.tracking import Filter, Motion, Prior, Sensor, Site, Start

VERSION: Final = 2
_DEFAULT_SENSOR = Sensor()


class Config(Section, frozen=True):
    """Every setting. `Config()` is the default; `load_config` reads and checks a TOML file."""

    version: Literal[1, 2] = VERSION
    motion: Motion = Motion()
    sensors: dict[str, Sensor] = field(default_factory=dict)
    prior: Prior | None = None
    start: Start = Start()
    filter: Filter = Filter()
    input: Input = field(default_factory=Input)
    http: Http = Http()
    daemon: Daemon = Daemon()
    limits: Limits = Limits()
    journal: Journal = Journal()
    mqtt: Mqtt = Mqtt()
    zeromq: Zeromq = Zeromq()
    cluster: Cluster = Cluster()
    association: Association = Association()
    site: Site = Site()

    def sensor(self, name: str) -> Sensor:
        """The settings that apply to the sensor of this name."""
        return self.sensors.get(name) or self.sensors.get("default") or _DEFAULT_SENSOR
