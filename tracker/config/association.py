"""Settings for bearings that do not name their target. `docs/reference/association.md` explains each key."""

from typing import Annotated

from msgspec import Meta

from tracker.config.section import Positive, Section
from tracker.config.tracking import Coordinate

Latitude = Annotated[float, Meta(ge=-90, le=90)]
Longitude = Annotated[float, Meta(ge=-180, le=360)]


class Area(Section, frozen=True):
    """Where targets may appear: the least and the greatest `x` and `y`, or `lat` and `lon`."""

    x: tuple[Coordinate, Coordinate] | None = None
    y: tuple[Coordinate, Coordinate] | None = None
    lat: tuple[Latitude, Latitude] | None = None
    lon: tuple[Longitude, Longitude] | None = None

    def __post_init__(self) -> None:
        given = {name: ends for name in self.__struct_fields__ if (ends := getattr(self, name)) is not None}
        if set(given) not in ({"x", "y"}, {"lat", "lon"}):
            raise ValueError("give both x and y, or both lat and lon, each as [least, greatest]")
        for name, (least, greatest) in given.items():
            if not least < greatest:
                raise ValueError(f"{name} must be [least, greatest], not [{least:g}, {greatest:g}]")


class Association(Section, frozen=True):
    """`[association]`. A key that is None is learned from the bearings."""

    enabled: bool = False
    area: Area | None = None
    detection: Annotated[float, Meta(gt=0, lt=1)] | None = None
    end_after_s: Positive | None = None
    speed: Positive | None = None  # These two stand in for `[motion]`, if that is left to be learned.
    decay_s: Positive | None = None
    max_targets: Annotated[int, Meta(ge=1, le=4096)] = 256
    max_tentative: Annotated[int, Meta(ge=1, le=65_536)] = 512
