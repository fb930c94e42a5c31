"""`score`."""

from collections.abc import Iterable

from msgspec.structs import replace

from tracker import scoring
from tracker.api.inputs import Data, estimates_in, optional_number, truths_in
from tracker.config.sources import ConfigLike, Settings, as_config
from tracker.errors import InputError


def score(
    estimates: Data,
    truth: Data,
    config: ConfigLike = None,
    *,
    settings: Settings = (),
    cutoff: float | None = None,
    leave_out: str | Iterable[str] = (),
) -> scoring.Scores:
    """How far the estimates lie from the truth, and how often their 95% ellipses hold it.

    Each may be a path, a data frame or rows, and the truth's dates are read by the config's `[input]`.
    Unlabelled targets are matched by place, up to `cutoff` metres. `leave_out` has rules such as "x<2.1".
    """
    own = as_config(config, settings)
    # Without the bulky parts that no score reads, so that a long file fits in memory.
    found = [replace(each, bearings=[], levels=[], learned=None) for each in estimates_in(estimates)]
    if not found:
        raise InputError("there are no estimates to score")
    truths = truths_in(truth, own, list(found[0].group or ()))
    return scoring.score(found, truths, cutoff=optional_number("cutoff", cutoff), leave_out=leave_out)
