"""What a daemon that has tracked one bearing answers over HTTP."""

import asyncio

import aiohttp

from tests.compatibility import interface
from tests.compatibility.release import BEARINGS
from tests.service.rig import Heard, small_config, until
from tests.views.tile_sets import write_mbtiles
from tracker.service.daemon import Daemon
from tracker.views.dashboard import dashboard

ROUTES = (
    "/",
    "/static/plotly.min.js",
    "/events",
    "/events?track=plane",
    "/history.csv",
    "/history.csv?track=plane",
    "/past?time=0&track=plane",
    "/tiles/1/1/0",
    "/healthz",
    "/metrics",
)


def served(scratch, routes=ROUTES):
    """The status and the type of each route's answer, and the metrics."""

    async def run():
        tiles = write_mbtiles(scratch / "map.mbtiles", (10.0, 50.0), [1])
        config, address, answers = small_config(http={"tiles": tiles}), "127.0.0.1:0", {}
        async with Daemon(config, http=address, extend_app=dashboard(config, address)) as daemon:
            heard = Heard(daemon)
            await daemon.feed(BEARINGS[0])
            await until(lambda: heard.finals)
            async with aiohttp.ClientSession(daemon.http_url) as session:
                for route in routes:
                    async with session.get(route) as response:
                        answers[route] = [response.status, response.content_type]
                async with session.get("/metrics") as response:
                    return {"routes": answers, "metrics": interface.metrics(await response.text())}

    return asyncio.run(run())
