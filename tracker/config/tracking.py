"""Settings of the tracking model and the filter. `docs/reference/configuration.md` explains each key."""

from typing import Annotated, Literal

from msgspec import Meta

from tracker.config.section import UNSET, Positive, Section
from tracker.errors import set_option
from tracker.messages import MAX_COORDINATE_M, MAX_TIME_S, MIN_SIGMA_DEG

Engine = Literal["simcmc", "smc", "sqmc"]
Coordinate = Annotated[float, Meta(ge=-MAX_COORDINATE_M, le=MAX_COORDINATE_M)]
Spread = Annotated[float, Meta(ge=0, le=MAX_COORDINATE_M)]
Angle = Annotated[float, Meta(ge=-360, le=360)]

PLACE_KEYS = ("x", "y", "lat", "lon")  # A sensor does not inherit these from `sensors.default`.


class Motion(Section, frozen=True):
    """`[motion]`. With `model = "auto"` the other keys choose the model; see `kind`."""

    model: Literal["auto", "still", "constant_velocity", "decaying_velocity", "manoeuvring"] = "auto"
    q: Spread | None = None
    speed: Positive | None = None
    decay_s: Positive | None = None
    agility: Annotated[float, Meta(ge=0, le=3)] = UNSET["agility"]
    regularise: bool | None = None
    height_m: Coordinate | None = None
    height_std_m: Spread | None = None

    def __post_init__(self) -> None:
        if self.height_m is None and self.height_std_m is not None:
            raise ValueError(f"height_std_m is a spread about {set_option('motion.height_m', 'METRES')}")

    @property
    def kind(self) -> str:
        if self.model != "auto":
            return self.model
        if self.q is None and self.speed is None:
            return "learned" if self.decay_s is None and self.agility is UNSET["agility"] else "manoeuvring"
        return "constant_velocity" if self.q is not None and self.decay_s is None else "decaying_velocity"


class Sensor(Section, frozen=True):
    """`[sensors.NAME]`. A noise key that is left out takes its value from the kind of `noise`."""

    noise: Literal["robust", "student", "gaussian"] = "robust"
    sigma_deg: Annotated[float, Meta(ge=MIN_SIGMA_DEG, le=180)] = UNSET["sigma_deg"]
    dof: Annotated[float, Meta(ge=1, le=200)] = 4.0
    outlier_rate: Annotated[float, Meta(ge=0, le=0.9)] | None = None
    correlated_share: Annotated[float, Meta(ge=0, le=0.999)] | None = None
    correlation_s: Positive | None = None
    bias_deg: Angle = 0.0
    bias_std_deg: Annotated[float, Meta(ge=0, le=90)] | None = None
    unseen_deg: Annotated[float, Meta(ge=0, le=90)] | None = None
    front_back: Annotated[float, Meta(ge=0, le=0.5)] = 0.0
    max_range_m: Positive | None = None
    declination_deg: Angle | Literal["auto"] = 0.0
    heading_deg: Angle | None = None
    x: Coordinate | None = None
    y: Coordinate | None = None
    lat: Annotated[float, Meta(ge=-90, le=90)] | None = None
    lon: Annotated[float, Meta(ge=-180, le=360)] | None = None
    mirror: bool = False
    learn: bool | None = None
    z: Coordinate | None = None
    sigma_elevation_deg: Annotated[float, Meta(ge=MIN_SIGMA_DEG, le=90)] | None = None
    bias_elevation_deg: Annotated[float, Meta(ge=-90, le=90)] = 0.0
    bias_std_elevation_deg: Annotated[float, Meta(ge=0, le=90)] | None = None
    position_std_m: Spread | None = None
    astern_m: Spread = 0.0
    clock_offset_s: Annotated[float, Meta(ge=-MAX_TIME_S, le=MAX_TIME_S)] = 0.0
    enabled: bool = True

    @property
    def learns(self) -> bool:
        """Whether the size of its errors is left to the tracker. It is, unless `sigma_deg` was stated."""
        return self.sigma_deg is UNSET["sigma_deg"] if self.learn is None else self.learn

    def __post_init__(self) -> None:
        if (self.x is None) != (self.y is None) or (self.lat is None) != (self.lon is None):
            raise ValueError("a position needs both x and y, or both lat and lon")
        if self.x is not None and self.lat is not None:
            raise ValueError("give x and y, or lat and lon, not both")


class PriorMean(Section, frozen=True):
    """For a geographic track x and y count from `lat` and `lon`, or else from the first sensor."""

    x: Coordinate = 0.0
    y: Coordinate = 0.0
    vx: Coordinate = 0.0
    vy: Coordinate = 0.0
    lat: Annotated[float, Meta(ge=-90, le=90)] | None = None
    lon: Annotated[float, Meta(ge=-180, le=360)] | None = None

    def __post_init__(self) -> None:
        if (self.lat is None) != (self.lon is None):
            raise ValueError("a position needs both lat and lon")


class PriorStd(Section, frozen=True):
    x: Spread = 1000.0
    y: Spread = 1000.0
    vx: Spread = 10.0
    vy: Spread = 10.0


class Prior(Section, frozen=True):
    """`[prior]`: a Gaussian at the first bearing's time, before that bearing."""

    mean: PriorMean = PriorMean()
    std: PriorStd = PriorStd()


class Start(Section, frozen=True):
    """`[start]`: how a track starts from its first bearing, and starts again when it is lost."""

    range_m: Positive | None = None
    range_factor: Annotated[float, Meta(ge=1.01, le=100)] = 2.0
    restart: bool | None = None


class Site(Section, frozen=True):
    """`[site]`: what all tracks together show about the sensors."""

    learn: bool = True


class Filter(Section, frozen=True):
    """`[filter]`."""

    engine: Engine = "simcmc"
    seed: Annotated[int, Meta(ge=0)] = 0
    window: Annotated[int, Meta(ge=1, le=256)] = 8
    variance_lag: Annotated[int, Meta(ge=0, le=1024)] | Literal["auto"] = "auto"
    max_particles: Annotated[int, Meta(ge=16, le=2**24)] = 262_144
    precision: Annotated[float, Meta(ge=0, le=1)] = 0.01
    fallback: Literal["smc", "sqmc", "none"] = "smc"
    step: Literal["block", "metropolis"] = "block"
    burn_in: Annotated[int, Meta(ge=0, le=2**24)] = 0
    particles: Annotated[int, Meta(ge=1, le=2**24)] = 16_384
    scramblings: Annotated[int, Meta(ge=4, le=64)] = 8
