"""The HTTP server: /healthz, /metrics, /sensors, /site.toml, and whatever a view adds."""

import os
from collections.abc import Callable

from aiohttp import web
from prometheus_client import generate_latest

from tracker.errors import RunError
from tracker.messages import encode
from tracker.service.monitoring.health import ExtendApp
from tracker.service.monitoring.metrics import Measured, Metrics
from tracker.service.monitoring.standing import SENSORS_VERSION, site_toml
from tracker.service.transports.urls import join_address

MAY_READ = web.AppKey[Callable[[web.Request], bool]]("may_read")
"""Set by a guard. A request that fails it learns the status, but not the causes, which hold names."""


async def serve_http(service: Measured, host: str, port: int, extend_app: ExtendApp | None) -> web.AppRunner:
    metrics = Metrics(service)

    async def answer_health(request: web.Request) -> web.Response:
        health = service.health()
        is_degraded = health.faults or any(each.status == "suspect" for each in health.standing)
        status = "not ready" if not health.ready else "degraded" if is_degraded else "ok"
        body: dict[str, object] = {"status": status}
        if MAY_READ not in app or app[MAY_READ](request):
            sensors = {each.sensor: each.status for each in health.standing}
            body |= {key: own for key, own in (("faults", health.faults), ("sensors", sensors)) if own}
        code = 200 if status == "ok" else 503
        return web.Response(body=encode(body), status=code, content_type="application/json")

    async def answer_metrics(_: web.Request) -> web.Response:
        content_type = "text/plain; version=0.0.4; charset=utf-8"
        return web.Response(body=generate_latest(metrics), headers={"Content-Type": content_type})

    async def answer_sensors(_: web.Request) -> web.Response:
        sensors = {each.sensor: each for each in service.sensors.standings()}
        body = {"v": SENSORS_VERSION, "time": service.sensors.reporter.snapshot.time, "sensors": sensors}
        return web.Response(body=encode(body), content_type="application/json")

    async def answer_site(_: web.Request) -> web.Response:
        return web.Response(text=site_toml(service.sensors.reporter.snapshot, service.config))

    app = web.Application()
    app.router.add_get("/sensors", answer_sensors)
    app.router.add_get("/site.toml", answer_site)
    app.router.add_get("/healthz", answer_health)
    app.router.add_get("/metrics", answer_metrics)
    if extend_app:
        extend_app(app, service)
    # An access log would record tokens that come in a query.
    runner = web.AppRunner(app, access_log=None, shutdown_timeout=1.0, handler_cancellation=True)
    await runner.setup()
    try:
        await web.TCPSite(runner, host, port).start()
    except OSError as error:
        await runner.cleanup()
        cause = os.strerror(error.errno) if error.errno and error.errno > 0 else error.strerror
        raise RunError(f"cannot serve HTTP on {join_address(host, port)}: {cause}") from None
    return runner
