"""What every table of the config shares, and which of its keys were stated."""

import functools
from collections.abc import Iterable
from typing import Annotated, Any

import msgspec
from msgspec.structs import asdict

Positive = Annotated[float, msgspec.Meta(gt=0, le=1e12)]

# Leaving out one of these keys asks the tracker to learn it, though the attribute still reads as a number.
# They are told from equal stated values by identity, which `msgspec.structs.replace` keeps.
UNSET = {"sigma_deg": float("3.0"), "agility": float("0.7")}


class _NotingKeywords(msgspec.StructMeta):
    def __call__(cls, *values: Any, **keywords: Any) -> Any:
        section = super().__call__(*values, **keywords)
        section.note_stated(keywords)
        return section


class Section(
    msgspec.Struct,
    metaclass=_NotingKeywords,
    frozen=True,
    dict=True,
    omit_defaults=True,
    forbid_unknown_fields=True,
):
    """A TOML table. Every key has a default, and an unknown key is an error."""

    def note_stated(self, keys: Iterable[str]) -> None:
        vars(self)["_stated"] = frozenset(keys)

    def states(self, key: str) -> bool:
        """Whether the key was given by name when this table was made, even with its default value."""
        return key in vars(self).get("_stated", ())

    def values(self) -> dict[str, Any]:
        """Each key's value, or None if it is left to be learned."""
        return {key: None if value is UNSET.get(key) else value for key, value in asdict(self).items()}

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and self.values() == other.values()

    def __ne__(self, other: object) -> bool:
        return not self == other

    __hash__ = msgspec.Struct.__hash__

    def __reduce__(self) -> tuple[Any, ...]:
        keywords = {key: value for key, value in self.values().items() if value is not None}
        return functools.partial(type(self), **keywords), (), {"_stated": vars(self).get("_stated", ())}
