"""The site as a page of Airflow's UI. Every Airflow process loads this, so it starts lazily."""

from __future__ import annotations

from functools import cache
from typing import TYPE_CHECKING, Any
from urllib.parse import urlencode, urlsplit

from airflow.plugins_manager import AirflowPlugin

from rks_airflow import site_settings

if TYPE_CHECKING:
    from fastapi import Request

    from rks_monitor.site.catalogue import Catalogue

_TITLE = "Data drift"


class LazySite:
    """An ASGI application that loads the site on its first request."""

    async def __call__(self, scope: Any, receive: Any, send: Any) -> None:
        from starlette.concurrency import run_in_threadpool

        app = await run_in_threadpool(_app)  # the imports must not hold up Airflow's own requests
        await app(scope, receive, send)


@cache
def _app() -> Any:
    from airflow.api_fastapi.auth.managers.models.resource_details import AccessView
    from airflow.api_fastapi.core_api.security import requires_access_view
    from starlette.responses import PlainTextResponse

    try:
        from rks_monitor.site.app import make_app
    except ModuleNotFoundError as error:
        remedy = "Install there what rks-monitor depends on; the page does not need torch."
        return PlainTextResponse(f"Airflow's API server lacks {error.name}. {remedy}", 503)
    # Airflow itself lets anyone reach a plugin's application.
    return make_app(_catalogue, guards=[requires_access_view(AccessView.WEBSITE)], login=_login)


@cache
def _catalogue() -> Catalogue:
    from rks_airflow.connections import storage_options
    from rks_monitor.site.catalogue import Catalogue

    store, conn_id = str(site_settings.store()), site_settings.store_conn_id()
    return Catalogue(store, storage_options(store, conn_id) if conn_id else None)


def _login(request: Request) -> str:
    page = site_settings.site_url() + request.url.path.partition(site_settings.PREFIX)[2]
    return f"{site_settings.airflow_url()}/api/v2/auth/login?{urlencode({'next': page})}"


class SitePlugin(AirflowPlugin):
    name = "rks_monitor"

    if site_settings.store():
        fastapi_apps = [{"app": LazySite(), "url_prefix": site_settings.PREFIX, "name": _TITLE}]
        external_views = [
            {
                "name": _TITLE,
                # A path alone, so that the frame has the UI's own origin under any of its names.
                "href": f"{urlsplit(site_settings.site_url()).path}/",
                "destination": "nav",
                "url_route": "rks-monitor",
            }
        ]
