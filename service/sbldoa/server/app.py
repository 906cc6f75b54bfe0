"""Assembles the application, starts its background tasks and reports its readiness."""

import asyncio
import contextlib
import functools
import secrets
import socket
from collections.abc import AsyncIterator, Mapping, Sequence

from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.middleware.cors import CORSMiddleware
from fastapi.responses import JSONResponse
from starlette.requests import ClientDisconnect

import sbldoa
from sbldoa.errors import InputError
from sbldoa.extras import missing_extra
from sbldoa.outputs.messages import to_json
from sbldoa.outputs.sink import Sink, SinkQueue
from sbldoa.server.api import openapi
from sbldoa.server.api.access import AccessControl
from sbldoa.server.api.responses import Readiness
from sbldoa.server.api.routes.events import event_routes
from sbldoa.server.api.routes.operation import add_operation_routes
from sbldoa.server.api.routes.site import site_routes
from sbldoa.server.api.routes.snapshots import snapshot_routes
from sbldoa.server.api.routes.streams import stream_routes
from sbldoa.server.api.routes.uploads import upload_routes
from sbldoa.server.capacity import Capacity
from sbldoa.server.cluster.broker import LocalBroker
from sbldoa.server.cluster.sqlite_broker import SqliteBroker
from sbldoa.server.config import Config
from sbldoa.server.errors import status_of
from sbldoa.server.metrics import Metrics
from sbldoa.server.positions import LiveSite
from sbldoa.server.streams.hub import Hub
from sbldoa.server.streams.own_input import OwnInput, run_own_input
from sbldoa.server.supervisor import BackgroundTask, Supervisor
from sbldoa.server.uploads.upload_queue import UploadQueue


def create_app(
    config: Config,
    own: Sequence[OwnInput] = (),
    sinks: Sequence[Sink] = (),
    max_files: int | None = None,
    more_tasks: Mapping[str, BackgroundTask] | None = None,
) -> FastAPI:
    replica, metrics = f"{socket.gethostname()}-{secrets.token_hex(3)}", Metrics()
    hub = Hub(config, _broker(config, own, replica, metrics), replica, metrics)
    uploads = UploadQueue(config, lambda status: metrics.uploads.labels(status).inc())
    capacity = Capacity(config.max_subscribers, max_files, metrics)
    supervisor = Supervisor(metrics.restarts)
    site = None if config.site is None else LiveSite(hub, config.site)
    hub.sink_queues = [
        SinkQueue(sink, config.stream_id, config.listen, metrics.sink_losses.labels(sink.name).inc)
        for sink in sinks
    ]
    hub.events.sink_queues = [queue for queue in hub.sink_queues if queue.sink.notices]
    has_radio = any(i.definition.center_frequency_hz for i in own)
    tasks: dict[str, BackgroundTask] = {
        "statuses": hub.watch,
        "events": hub.events.watch,
        **{f"history {n}": history.run for n, history in enumerate(hub.events.histories, 1)},
        "broker": hub.broker.maintain,
        "compilation": functools.partial(hub.compilation.run, has_radio, config.listen),
        "upload process": uploads.warm_up,
        **{f"input {i.definition.id}": functools.partial(run_own_input, hub, i) for i in own},
        **({} if site is None else {"positions": site.run}),
        **(more_tasks or {}),
    }

    @contextlib.asynccontextmanager
    async def lifespan(_: FastAPI) -> AsyncIterator[None]:
        await hub.broker.start(hub)
        for name, run in tasks.items():
            supervisor.start(name, run)
        yield
        await hub.events.close()
        await asyncio.wait(
            [*supervisor.cancel(), asyncio.create_task(hub.broker.close())], timeout=1.0
        )
        for sink_queue in hub.sink_queues:
            sink_queue.close()

    app = FastAPI(
        title="sbldoa",
        version=sbldoa.__version__,
        description=openapi.DESCRIPTION,
        lifespan=lifespan,
        redoc_url=None,
        redirect_slashes=False,
        separate_input_output_schemas=False,
        exception_handlers={
            InputError: _error_response,
            RequestValidationError: _invalid_response,
            ClientDisconnect: _disconnect_response,
        },
    )
    app.include_router(upload_routes(uploads))
    app.include_router(stream_routes(hub, capacity))
    app.include_router(event_routes(hub, capacity))
    app.include_router(snapshot_routes(hub, capacity))
    app.include_router(site_routes(site, capacity))
    readiness = functools.partial(_readiness, hub, uploads, supervisor, own)
    add_operation_routes(app, config, metrics, hub.compilation, readiness)
    app.add_middleware(AccessControl, config=config)
    if config.origins:
        app.add_middleware(
            CORSMiddleware, allow_origins=config.origins, allow_methods=["*"], allow_headers=["*"]
        )
    openapi.complete(app, bool(config.token))
    return app


def _broker(config: Config, own: Sequence[OwnInput], replica: str, metrics: Metrics) -> LocalBroker:
    if config.state_folder is not None:
        return SqliteBroker(config.state_folder, {i.definition.id for i in own})
    if not config.nats:
        return LocalBroker()
    try:
        from sbldoa.server.cluster.nats_broker import NatsBroker
    except ModuleNotFoundError:
        raise missing_extra("--nats", "nats") from None
    return NatsBroker(config, replica, metrics.unshared.inc)


def _readiness(
    hub: Hub, uploads: UploadQueue, supervisor: Supervisor, own: Sequence[OwnInput]
) -> Readiness:
    """This needs no token, so the answer names no device."""
    problems = [
        f"The task {name!r} failed and is tried again; see the log." for name in supervisor.failing
    ]
    if not hub.compilation.is_complete or uploads.is_starting:
        progress = hub.compilation.progress
        cause = progress.sentence() if progress else "The kernels are being compiled."
        return Readiness(status="starting", problems=[cause, *problems])
    problems += [hub.broker.problem] if hub.broker.problem else []
    problems += hub.events.problems
    for stream in (hub.streams.get(i.definition.id) for i in own):
        state = stream.status()["state"] if stream else "no_input"
        if stream and state == "running" and stream.evict is None:
            problems.append("Another replica computes this one's stream; see --stream-id.")
        elif state not in ("running", "ended"):
            problems.append("Input lost: the server's own stream gets no audio.")
            return Readiness(status="input_lost", problems=problems)
    return Readiness(status="degraded" if problems else "ready", problems=problems)


async def _error_response(_: Request, error: InputError) -> Response:
    status = status_of(error)
    headers = {"Retry-After": "2"} if status == 503 else None
    return Response(to_json({"detail": str(error)}), status, headers, "application/json")


async def _invalid_response(request: Request, error: RequestValidationError) -> Response:
    """FastAPI's own answer has a list as its `detail`, where all ours have a sentence."""
    problems = (f"{problem['loc'][-1]}: {problem['msg']}" for problem in error.errors())
    return await _error_response(request, InputError(f"{'; '.join(problems)}."))


async def _disconnect_response(_: Request, __: Exception) -> Response:
    return JSONResponse({"detail": "The request was cut off."}, 400)
