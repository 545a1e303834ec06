"""The webhook sink. Its URL is a secret, so no message or exception here may carry it."""

from __future__ import annotations

import hashlib
import html
import json
import os
import re
from collections import deque
from typing import TYPE_CHECKING, Any, Literal

from pydantic import SecretStr

from rks_monitor.delivery import RefusedError
from rks_monitor.delivery.deadline import Deadline, checked_timeout
from rks_monitor.delivery.summary import incident_lines, summarise
from rks_monitor.errors import InputError, RKSError, quoted
from rks_webhook import posting

if TYPE_CHECKING:
    from rks_monitor.report import Incident, Report

_SLACK_SECONDS_APART = 1.0
_SLACK_INCOMING = re.compile(r"https://hooks\.slack(-gov)?\.com/services/")


class WebhookSink:
    """Post each report whose `notify` is true.

    Parameters
    ----------
    url_env : str
        The environment variable that holds the URL. It is read when there is something to send.
    url : str, optional
        The URL itself, in place of `url_env`. A pipeline that is saved with this sink holds it.
    name : str, optional
        The name of its queue. By default it is made from `url_env` or `url`, so give one if
        `url` may change while reports wait.
    format : {"json", "slack"}
        The report's summary as JSON, or a message for a Slack incoming webhook. A URL that is
        plainly one always gets the message.
    resolved : bool
        Also post each report that resolves an incident.
    timeout : float
        Seconds that one report may take during a check, retries included.
    retries : int
        Further attempts after a failed connection or a passing error, from 0 to 10.
    """

    keeps_timeout = True
    # Here too, for a sink that an earlier version saved.
    _url: SecretStr | None = None
    resolved = False

    def __init__(
        self,
        *,
        url_env: str = "RKS_WEBHOOK_URL",
        url: str | None = None,
        name: str | None = None,
        format: Literal["json", "slack"] = "json",
        resolved: bool = False,
        timeout: float = 5.0,
        retries: int = 2,
    ) -> None:
        if not isinstance(url_env, str) or not re.fullmatch(r"[A-Za-z_]\w*", url_env):
            raise InputError(
                "A webhook's url_env is the name of an environment variable, such as "
                "RKS_WEBHOOK_URL. Put the URL in that variable."
            )
        if url is not None and not _is_http(url):
            raise InputError("A webhook's url should start with http:// or https://.")
        if not isinstance(name, str | None):
            raise InputError(f"A webhook's name must be text, not {name!r}.")
        if format not in ("json", "slack"):
            raise InputError(f"A webhook's format cannot be {format!r}: use 'json' or 'slack'.")
        if not isinstance(resolved, bool):
            raise InputError(f"A webhook's resolved cannot be {resolved!r}: use true or false.")
        if not isinstance(retries, int) or not 0 <= retries <= 10:
            raise InputError(f"A webhook's retries cannot be {retries!r}: use 0 to 10.")
        self.url_env = url_env
        self.format = format
        self.resolved = resolved
        self.timeout = checked_timeout(timeout)
        self.retries = retries
        self._url = None if url is None else SecretStr(url)
        source = url_env if url is None else hashlib.sha256(url.encode()).hexdigest()[:8]
        self.name = name or f"webhook:{source}"
        self._delivered: deque[tuple[str, str]] = deque(maxlen=1000)

    @property
    def tells_endings(self) -> bool:
        """Asks the monitor to leave out the ends of incidents that would be no news."""
        return self.resolved

    def send(self, report: Report) -> None:
        """Post the report if someone should be told, or raise `RKSError`."""
        identity = (report.monitor, report.report_id)
        ended = [each for each in report.incidents if self.resolved and each.status == "resolved"]
        if not (report.notify or ended) or identity in self._delivered:
            return
        url = self._url.get_secret_value() if self._url else os.environ.get(self.url_env, "")
        if not _is_http(url):
            raise RKSError(f"Set {self.url_env} to the webhook's http or https URL.")
        format = format_for(url, self.format)
        failure = posting.post(
            url.strip(),
            json.dumps(self._payload(report, ended, format), allow_nan=False).encode(),
            key=report.report_id,
            deadline=Deadline(self.timeout, self.name),
            retries=self.retries,
            seconds_apart=_SLACK_SECONDS_APART if format == "slack" else 0.0,
        )
        if failure is not None:
            which = repr(self.name) if self._url else f"in {self.url_env}"
            kind = RefusedError if failure.final else RKSError
            raise kind(f"The webhook {which} did not take the alarm: {failure.reason}.")
        self._delivered.append(identity)

    def _payload(self, report: Report, ended: list[Incident], format: str) -> dict[str, Any]:
        summary = summarise(report)
        if ended:
            heading = f"Monitor {quoted([report.monitor])}, batch {quoted([report.batch_id])}"
            opening = summary["text"] if report.notify else heading
            summary["text"] = "\n".join([opening, *incident_lines(ended)])
        if format == "json":
            return summary
        # Escaped and unformatted, so that a column named <!channel> pings no one.
        return {"text": html.escape(summary["text"], quote=False), "mrkdwn": False}

    def __repr__(self) -> str:
        source = f"name={self.name!r}" if self._url else f"url_env={self.url_env!r}"
        return f"WebhookSink({source}, format={self.format!r})"


def format_for(url: str, chosen: str) -> str:
    """Slack shows the `text` of any JSON, where a column named <!channel> would ping everyone."""
    return "slack" if _SLACK_INCOMING.match(url) else chosen


def _is_http(url: object) -> bool:
    return isinstance(url, str) and url.startswith(("http://", "https://"))
