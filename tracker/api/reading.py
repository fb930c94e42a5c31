"""`read_recording`."""

from collections.abc import Sequence

from tracker.api.inputs import Data, open_bearings
from tracker.api.journals import config_for
from tracker.config.sources import ConfigLike, Settings
from tracker.formats.read.recording import Recording


def read_recording(
    path: Data,
    config: ConfigLike = None,
    *,
    settings: Settings = (),
    strict: bool = False,
    need_times: bool = True,
    keep: str | Sequence[str] = (),
) -> Recording:
    """The `Bearing`s of a file, a data frame or rows, in time order, as the tracker would read them.

    Unusable rows are logged, and counted in the recording's `skipped`; with `strict` the first one raises
    `InputError`. For `locate`, times may be absent if `need_times` is false, and `keep` names its `by`.
    """
    kept = [keep] if isinstance(keep, str) else list(keep)
    recording = open_bearings(
        path, config_for(path, config, settings), strict=strict, need_times=need_times, keep=kept
    )
    recording.skipped.report()
    return recording
