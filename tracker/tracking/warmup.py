"""Compile or load the kernels before the first real bearing has to wait for them."""

import functools
import logging
from typing import Any

from msgspec.structs import replace
from numba.core import event

from tracker.config import Config
from tracker.messages import Bearing
from tracker.tracking.batch import Batch
from tracker.tracking.targets import Targets
from tracker.tracking.track import Load, Track

log = logging.getLogger(__name__)


class _CompileNotice(event.Listener):
    """Says once why the first estimate is slow."""

    said = False

    def on_start(self, _: Any) -> None:
        if not self.said:
            self.said = True
            log.info("Compiling the kernels for this processor. This takes about a minute, and is cached.")

    def on_end(self, _: Any) -> None:
        pass


@functools.cache
def announce_compiling() -> None:
    """From now on, log one line if a kernel is not in the disk cache."""
    event.register("numba:compile", _CompileNotice())


def warm_up(config: Config) -> None:
    """Run a small track through every kernel that this config can need."""
    announce_compiling()
    if config.association.enabled:
        source = Targets("warm-up")
        source.observe(Bearing(0.0, 45.0, "a", 0.0, 0.0))
        source.assign()
    settings = replace(config.filter, max_particles=1024, precision=0.0, burn_in=0)
    engines = {settings.engine, "smc" if settings.fallback == "none" else settings.fallback}
    for engine in engines:
        track = Track("warm-up", Config(filter=replace(settings, engine=engine)))
        for time in range(3):
            track.observe(Bearing(float(time), 45.0, "a", 0.0, 0.0), Load(1024))
            track.observe(
                Bearing(float(time), 315.0, "b", 100.0, 0.0, elevation_deg=time or None), Load(1024)
            )
            Batch([track]).run()
            track.work(1024 * (time % 2) * 4)
        track.finish()
