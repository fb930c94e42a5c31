"""`fit`."""

import logging
import os
import tomllib

from tracker.api.inputs import Data, open_bearings, several_recordings, whole_number
from tracker.cli.fit import FEWEST_BEARINGS, fitted_toml
from tracker.cli.options import journalled_config
from tracker.config import Config, config_from_tables
from tracker.config.sources import ConfigLike, Settings, as_config
from tracker.errors import InputError
from tracker.formats.write import check_output, open_output

log = logging.getLogger(__name__)


def fit(
    bearings: Data,
    config: ConfigLike = None,
    *,
    settings: Settings = (),
    out: str | os.PathLike[str] | None = None,
    particles: int = 2048,
    max_bearings: int = 5000,
    pmmh: int | None = None,
    likeliest: bool = False,
    threads: int = 1,
    strict: bool = False,
) -> Config:
    """Learn the motion and the sensors' errors without a truth, and return them as a config.

    `bearings` is one recording, or a list of paths or frames. `out` saves the config as TOML, under notes on
    what was found; the notes are also logged. More `threads` start processes, so a script that asks for them
    needs an `if __name__ == "__main__"` guard.
    """
    recordings = several_recordings(bearings)
    own = as_config(config or journalled_config(recordings[0]), settings)
    if out is not None:
        named = [*recordings, *(config if isinstance(config, list | tuple) else [config])]
        check_output(out, [each for each in named if isinstance(each, str | os.PathLike)])
        if not os.path.isdir(os.path.dirname(os.path.abspath(out))):
            raise InputError(f"{out}: its folder does not exist")
    text = fitted_toml(
        (open_bearings(each, own, strict=strict) for each in recordings),
        own,
        pmmh=None if pmmh is None else whole_number("pmmh", pmmh, 20, 2**31),
        particles=whole_number("particles", particles, 256, 2**20),
        max_bearings=whole_number("max_bearings", max_bearings, FEWEST_BEARINGS, 2**31),
        likeliest=likeliest,
        threads=whole_number("threads", threads, 1, 256),
    )
    log.info("%s", "\n".join(line.removeprefix("# ") for line in text.partition("\n\n")[0].splitlines()))
    if out is not None:
        with open_output(out) as file:
            file.write(text.encode())
    return config_from_tables(tomllib.loads(text))
