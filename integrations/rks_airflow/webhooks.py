"""Giving a monitor's webhooks the secrets of a task's connections. Airflow is not imported."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

Options = dict[str, Any]


def connected(
    written: Options | list[Options] | None, given: Mapping[str, Options]
) -> list[Options]:
    """The options of the file's webhooks, with those that are `given` by each connection's id.

    A connection serves the webhooks that have its id as their `name`. A task's only connection
    otherwise serves the file's only webhook of its kind. Any other connection adds a webhook.
    """
    webhooks = [] if written is None else [*written] if isinstance(written, list) else [written]
    names = [webhook.get("name") for webhook in webhooks]
    for conn_id, options in given.items():
        served = [at for at, name in enumerate(names) if name == conn_id]
        if not served and len(given) == 1:
            alike = [at for at, one in enumerate(webhooks) if _pages(one) == _pages(options)]
            served = alike if len(alike) == 1 else []
        if not served:
            served = [len(webhooks)]
            webhooks.append({})
        for at in served:
            format = webhooks[at].get("format", options["format"])
            webhooks[at] = {**webhooks[at], **options, "format": format}
            webhooks[at]["name"] = f"webhook:{conn_id}"
    return webhooks


def _pages(options: Options) -> bool:
    return options.get("format") == "pagerduty"
