"""The site's routes, and what it answers when something is wrong."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from datetime import UTC, datetime
from functools import partial
from http import HTTPStatus
from typing import Any

from fastapi import Depends, FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.responses import HTMLResponse
from starlette.exceptions import HTTPException

from rks_monitor.errors import RKSError
from rks_monitor.render import addresses
from rks_monitor.site import metrics, pages
from rks_monitor.site.catalogue import Catalogue, NotFoundError

# Inside Airflow the pages share its origin, so nothing in them may run or load anything.
_HEADERS = {
    "Content-Security-Policy": "default-src 'none'; style-src 'unsafe-inline'; img-src data:; "
    "base-uri 'none'; form-action 'none'; frame-ancestors 'self'",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-store",
}


def make_app(
    catalogue: Callable[[], Catalogue],
    *,
    guards: Sequence[Callable[..., Any]] = (),
    login: Callable[[Request], str] | None = None,
) -> FastAPI:
    """`guards` are FastAPI dependencies of every route. `login` is where a 401's page leads."""
    app = FastAPI(
        openapi_url=None, redirect_slashes=False, dependencies=[Depends(one) for one in guards]
    )
    route = partial(app.api_route, methods=["GET", "HEAD"])

    def of(request: Request, folder: str) -> pages.MonitorPages:
        return pages.MonitorPages(catalogue().store(folder), _root(request), datetime.now(UTC))

    @route("/")
    def overview(request: Request) -> Response:
        return _html(pages.overview(catalogue(), _root(request), datetime.now(UTC)))

    @route("/monitors/{folder}")
    def monitor(request: Request, folder: str, page: int = 1) -> Response:
        return _html(of(request, folder).monitor(page))

    @route("/monitors/{folder}/reports/{report_id}")
    def report(request: Request, folder: str, report_id: str) -> Response:
        return _html(of(request, folder).report(report_id))

    @route("/monitors/{folder}/incidents/{name}")
    def incident(request: Request, folder: str, name: str) -> Response:
        return _html(of(request, folder).incident(name))

    @route("/monitors/{folder}/columns/{code}")
    def column(request: Request, folder: str, code: str, page: int = 1) -> Response:
        if (name := addresses.column_named(code)) is None:
            raise NotFoundError("The monitor has no such column.")
        return _html(of(request, folder).column(name, page))

    @route("/metrics")
    def gauges() -> Response:
        text = metrics.exposition(catalogue().standings(datetime.now(UTC)))
        return Response(text, media_type=metrics.CONTENT_TYPE, headers=_HEADERS)

    def refuse(request: Request, error: Exception) -> Response:
        status, message = _explained(error)
        link = login(request) if login and status == HTTPStatus.UNAUTHORIZED else None
        return _html(pages.problem(status.phrase, message, _root(request), login=link), status)

    for kind in (RKSError, HTTPException, RequestValidationError, Exception):
        app.add_exception_handler(kind, refuse)
    return app


def _explained(error: Exception) -> tuple[HTTPStatus, str]:
    if isinstance(error, NotFoundError):
        return HTTPStatus.NOT_FOUND, str(error)
    if isinstance(error, RKSError):
        return HTTPStatus.SERVICE_UNAVAILABLE, str(error)
    if isinstance(error, RequestValidationError):
        return HTTPStatus.NOT_FOUND, "There is no such page."
    if isinstance(error, HTTPException):
        status = HTTPStatus(error.status_code)
        has_reason = error.detail != status.phrase
        return status, f"{str(error.detail if has_reason else status.description).rstrip('.')}."
    return HTTPStatus.INTERNAL_SERVER_ERROR, "This was not expected. The server's log says more."


def _root(request: Request) -> str:
    """The way from a page up to the overview."""
    path = request.scope["path"].removeprefix(request.scope.get("root_path", ""))
    return "../" * (path.count("/") - 1) or "./"


def _html(text: str, status: int = HTTPStatus.OK) -> Response:
    return HTMLResponse(text, status, _HEADERS)
