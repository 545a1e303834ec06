"""The command that serves a store's site."""

from __future__ import annotations

import argparse
from collections.abc import Callable
from contextlib import suppress

from rks_monitor.cli import commands, output

_PORT = 8730


def add_command(command: Callable[..., argparse.ArgumentParser]) -> None:
    add = command(serve, "", "--store monitors").add_argument
    add("--store", metavar="FOLDER", help="A folder or URL. Default: the file's.")
    add("-c", "--config", metavar="FILE", help="A YAML file that names it. Default: monitor.yaml.")
    add("--port", type=_port, default=_PORT, help="Default: %(default)s. 0 takes any free one.")
    add("--host", default="127.0.0.1", help="The address to listen on. Default: %(default)s.")


def serve(arguments: argparse.Namespace) -> None:
    """Serve every monitor in a store as a read-only site.

    It leads from the overview to each monitor, incident, column and report, and has
    /metrics for Prometheus. It has no login, and shows rows of your data: before you
    give --host, put it behind something that has one.
    """
    from rks_monitor.site import server
    from rks_monitor.site.catalogue import Catalogue

    catalogue = Catalogue(*commands.named_store(arguments))
    catalogue.stores()  # a wrong path is refused now, and not on the first page
    with server.listen(arguments.host, arguments.port) as listening:
        host, port = listening.getsockname()[:2]
        if not server.is_loopback(host):
            output.tell(f"Warning: The site has no login. Whoever can reach {host} can read it.")
        address = f"[{host}]" if ":" in host else host
        output.say(f"Serving at http://{address}:{port}/ until you press Ctrl-C.")
        with suppress(KeyboardInterrupt):
            server.run(catalogue, listening)


def _port(text: str) -> int:
    if not text.isdecimal() or int(text) > 65_535:
        raise argparse.ArgumentTypeError(f"write a number from 0 to 65535, not {text!r}")
    return int(text)
