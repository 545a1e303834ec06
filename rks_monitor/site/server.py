"""The site as a process of its own."""

from __future__ import annotations

import ipaddress
import socket
import threading
from collections.abc import Callable
from contextlib import suppress
from datetime import UTC, datetime
from http import HTTPStatus
from urllib.parse import urlsplit

import uvicorn
from fastapi import HTTPException, Request

from rks_monitor.delivery.links import SITE_VARIABLE, site_link
from rks_monitor.errors import InputError, RKSError
from rks_monitor.site.app import make_app
from rks_monitor.site.catalogue import Catalogue


def listen(host: str, port: int) -> socket.socket:
    try:
        family, *_, address = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)[0]
        return socket.create_server(address, family=family)
    except (OSError, UnicodeError) as error:
        reason = getattr(error, "strerror", None) or error
        raise InputError(
            f"Cannot listen on {host}, port {port}: {reason}. Give another --host or --port."
        ) from None


def is_loopback(host: str) -> bool:
    with suppress(ValueError):
        return ipaddress.ip_address(host).is_loopback
    return host == "localhost" or host.endswith(".localhost")


def run(catalogue: Catalogue, listening: socket.socket) -> None:
    """Serve until the process is told to end."""
    guards = [_only_by_own_name()] if is_loopback(listening.getsockname()[0]) else []
    threading.Thread(target=_warm_up, args=(catalogue,), daemon=True).start()
    app = make_app(lambda: catalogue, guards=guards)
    uvicorn.Server(uvicorn.Config(app, log_level="warning", ws="none")).run([listening])


def _warm_up(catalogue: Catalogue) -> None:
    with suppress(RKSError):  # the first page will tell
        catalogue.standings(datetime.now(UTC))


def _only_by_own_name() -> Callable[[Request], None]:
    """Or any web page could read the site, by pointing a name of its own at loopback."""
    public = urlsplit(site_link("") or "").hostname

    def guard(request: Request) -> None:
        name = request.url.hostname or ""
        if not is_loopback(name) and name != public:
            advice = f"To serve under this name, as behind a proxy, set {SITE_VARIABLE} to its URL."
            raise HTTPException(HTTPStatus.MISDIRECTED_REQUEST, advice)

    return guard
