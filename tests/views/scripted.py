"""Estimates with chosen values, and the real dashboard over a source that publishes them."""

import asyncio
import math
import threading

import numpy as np
from aiohttp import web
from msgspec.structs import replace

from tracker.config import Config
from tracker.messages import Bands, Ellipse, Estimate, Intervals, Origin, Sighting, Vector, encode
from tracker.models.geodesy import project, unproject
from tracker.service.monitoring.health import Health
from tracker.views.dashboard import dashboard


def estimate(time, x=None, y=200.0, course_deg=90.0, course_band_deg=10.0, sensor="north", **changes):
    """Posterior bands of ±20 m and ±1 m/s, and Monte Carlo intervals of ±0.2 m and ±0.01 m/s."""
    x = 5.0 * time if x is None else x
    state = (x, y, 5 * math.sin(math.radians(course_deg)), 5 * math.cos(math.radians(course_deg)))

    def around(share):
        return [
            (value - share * half, value + share * half)
            for value, half in zip(state, (20, 20, 1, 1), strict=True)
        ]

    plain = Estimate(
        v=1,
        track="default",
        time=float(time),
        final=True,
        engine="simcmc",
        reason="configured",
        state=Vector(*state),
        cov=np.diag([100.0, 100.0, 0.25, 0.25]).tolist(),
        bands=Bands(*around(1), (4.0, 6.0), (course_deg - course_band_deg, course_deg + course_band_deg)),
        ellipse=Ellipse(24.477, 24.477, 0.0),
        speed=5.0,
        course_deg=course_deg,
        mc_var=Vector(0.01, 0.01, 2.5e-5, 2.5e-5),
        mc_interval=Intervals(*around(0.01)),
        mc_method="fixed_lag",
        mc_lag=8,
        mc_families=500.0,
        particles=10_000,
        ess=5000.0,
        acceptance=0.5,
        log_likelihood=1.0,
        levels=[5000, 5000, 10_000],
        bearings=[Sighting(sensor, 0.0, 0.0, math.degrees(math.atan2(x, y)), 0.3, False)],
        flags=[],
    )
    return replace(plain, **changes)


def placed(time, lon, lat, east_m=400.0, **changes):
    """A geographic estimate, about `east_m` east and 200 m north of its sensor."""
    origin, _ = unproject((lat, lon), -east_m, -200.0)
    x, y = project(origin, (lat, lon))[:2]
    return estimate(time, x, y, lat=lat, lon=lon, origin=Origin(*origin), **changes)


class ScriptedDaemon:
    """Serves on loopback from a thread of its own, between `with` and its end."""

    def __init__(self, config=None, truth=None, playback=None, port=0):
        self._extend = dashboard(config or Config(), "127.0.0.1:0", truth, playback)
        self.offsets = np.random.default_rng(0).normal(0, 10, (2000, 2))
        self.port = port
        self._newest = {}
        self._loop = asyncio.new_event_loop()
        self._thread = threading.Thread(target=self._loop.run_forever, daemon=True)
        self.counts = Health(True, {}, 0, 0, 0, 0, {}, [])

    def __enter__(self):
        self._thread.start()
        self._call(self._start())
        return self

    def __exit__(self, *_):
        self.stop()
        self._loop.call_soon_threadsafe(self._loop.stop)
        self._thread.join()
        self._loop.close()

    def stop(self):
        if self._runner.sites:
            self._call(self._runner.cleanup())

    def publish(self, estimates):
        async def publish():
            for one in estimates:
                self._newest[one.track] = one.state.x, one.state.y
                self._subscriber(one, encode(one))

        self._call(publish())

    def subscribe(self, subscriber):
        self._subscriber = subscriber

    async def cloud(self, track, count):
        return self.offsets[:count] + self._newest[track]

    def health(self, track=None):
        return self.counts

    def _call(self, coroutine):
        return asyncio.run_coroutine_threadsafe(coroutine, self._loop).result(30)

    async def _start(self):
        async def healthz(request):
            return web.Response(text="ok")

        app = web.Application()
        app.router.add_get("/healthz", healthz)
        self._extend(app, self)
        self._runner = web.AppRunner(app)
        await self._runner.setup()
        await web.TCPSite(self._runner, "127.0.0.1", self.port).start()
        self.port = self._runner.addresses[0][1]
        self.url = f"http://127.0.0.1:{self.port}"
