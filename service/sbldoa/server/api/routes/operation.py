"""Health, metrics, the caller's access, and the dashboard's files."""

import mimetypes
from collections.abc import Callable
from pathlib import Path

from fastapi import FastAPI, Request, Response
from fastapi.responses import FileResponse, PlainTextResponse
from fastapi.staticfiles import StaticFiles
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest
from starlette.types import Scope

import sbldoa
from sbldoa.server.api import responses
from sbldoa.server.api.access import access_of
from sbldoa.server.compilation import Compilation
from sbldoa.server.config import Config
from sbldoa.server.metrics import Metrics

_PAGE_POLICY = (
    "default-src 'self'; img-src 'self' data: blob:; media-src 'self' blob:; frame-ancestors 'self'"
)
# Windows takes these from its registry, where .js is often plain text, which no browser runs.
_MEDIA_TYPES = {".js": "text/javascript", ".css": "text/css", ".html": "text/html"}
# Otherwise a browser may show the page after signing out, or mix the modules of two releases.
_REVALIDATE = {"Cache-Control": "no-cache"}


class _DashboardFiles(StaticFiles):
    async def get_response(self, path: str, scope: Scope) -> Response:
        response = await super().get_response(path, scope)
        response.headers.update(_REVALIDATE)
        return response


def add_operation_routes(
    app: FastAPI,
    config: Config,
    metrics: Metrics,
    compilation: Compilation,
    readiness: Callable[[], responses.Readiness],
) -> None:
    @app.get("/healthz", tags=["operation"])
    async def healthz() -> dict[str, str]:
        """The process is alive."""
        return {"status": "ok"}

    @app.get("/readyz", tags=["operation"], responses={503: {"model": responses.Readiness}})
    async def readyz(response: Response) -> responses.Readiness:
        """200 once warmed up, and for as long as the server's own input delivers."""
        answer = readiness()
        response.status_code = 200 if answer.status in ("ready", "degraded") else 503
        return answer

    @app.get("/metrics", tags=["operation"], response_class=PlainTextResponse, name="metrics")
    async def prometheus() -> Response:
        """Prometheus metrics of this replica."""
        return Response(generate_latest(metrics.registry), media_type=CONTENT_TYPE_LATEST)

    @app.get("/v1/server", tags=["operation"])
    async def describe_server(request: Request) -> responses.Server:
        """What this server offers to the caller."""
        access, progress = access_of(request), compilation.progress
        return responses.Server(
            version=sbldoa.__version__,
            access=access,
            can_listen=config.listen and access == "full",
            has_site=config.site is not None,
            needs_token=bool(config.token),
            max_upload_mb=config.max_upload_mb,
            compiling=responses.Compiling(detail=progress.sentence(), share=progress.share)
            if progress
            else None,
        )

    @app.get("/", include_in_schema=False)
    async def dashboard() -> Response:
        policy = {"Content-Security-Policy": " ".join([_PAGE_POLICY, *config.origins])}
        return FileResponse(_dashboard_folder() / "index.html", headers=policy | _REVALIDATE)

    for suffix, media_type in _MEDIA_TYPES.items():
        mimetypes.add_type(media_type, suffix)
    app.mount("/dashboard", _DashboardFiles(directory=_dashboard_folder()))


def _dashboard_folder() -> Path:
    """Inside the package once installed, and under clients/ in a checkout."""
    package = Path(sbldoa.__file__).parent
    installed = package / "dashboard"
    return installed if installed.is_dir() else package.parents[1] / "clients" / "dashboard"
