"""What `overview` does about monitors that have stopped running."""

from __future__ import annotations

import argparse
import os
from collections.abc import Mapping, Sequence
from typing import Any

from rks_monitor.errors import InputError, RKSError


def add_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--fail-on-overdue",
        action="store_true",
        help="Exit with 1 if a monitor is overdue, or too damaged to tell.",
    )
    parser.add_argument(
        "--notify",
        action="store_true",
        help="Tell the file's webhooks, or else RKS_WEBHOOK_URL, once of each overdue monitor.",
    )


def act(
    arguments: argparse.Namespace,
    monitors: Sequence[Mapping[str, Any]],
    store: str,
    storage_options: Mapping[str, Any] | None,
) -> bool:
    """Notify if asked to, and return whether the command is to fail."""
    if arguments.notify:
        from rks_monitor.delivery.deadline import patiently
        from rks_monitor.delivery.overdue import tell_overdue
        from rks_monitor.store.locations import open_files

        sinks = _sinks(arguments)
        with patiently():
            told = [
                tell_overdue(open_files(store, one["folder"], storage_options or {}), one, sinks)
                for one in monitors
                if one["last_batch"]
            ]
        if not all(told):
            raise RKSError("Some notices were not delivered. The next run tries them again.")
    late = any(one["overdue_seconds"] or one["problem"] for one in monitors)
    return arguments.fail_on_overdue and late


def _sinks(arguments: argparse.Namespace) -> list[Any]:
    from rks_monitor.config import load_config
    from rks_monitor.delivery.sinks import build

    path = arguments.config or ("monitor.yaml" if arguments.store is None else None)
    options = load_config(path, overridden=["store"]).sinks.get("webhook") if path else None
    if options is None and not os.environ.get("RKS_WEBHOOK_URL"):
        raise InputError(
            "--notify has no one to tell. Give --config a file that has a webhook among its "
            "sinks, or set RKS_WEBHOOK_URL."
        )
    sinks: list[Any] = build({"webhook": options})
    if wanting := [sink for sink in sinks if sink.wants_overdue]:
        return wanting
    raise InputError(
        f"No webhook of {path} wants overdue monitors. Add one without `columns`, or add "
        "'overdue' to its `changes`."
    )
