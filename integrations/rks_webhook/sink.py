"""The webhook sink. Its URL is a secret, so no message or exception here may carry it."""

from __future__ import annotations

import html
import json
import os
import re
import time
import urllib.error
import urllib.request
from collections import deque
from typing import TYPE_CHECKING, Any, Literal

from rks_monitor.delivery.deadline import Deadline, checked_timeout
from rks_monitor.delivery.summary import summarise
from rks_monitor.errors import InputError, RKSError

if TYPE_CHECKING:
    from rks_monitor import Report

_FIRST_PAUSE = 0.25
_WORTH_RETRYING = {408, 425, 429, 500, 502, 503, 504}


class WebhookSink:
    """Post each report whose `notify` is true.

    Parameters
    ----------
    url_env : str
        The environment variable that holds the URL. It is read when there is something to send.
    format : {"json", "slack"}
        The report's summary as JSON, or a message for a Slack incoming webhook.
    timeout : float
        Seconds that one report may take, retries included.
    retries : int
        Further attempts after a failed connection or a passing error, from 0 to 10.
    """

    def __init__(
        self,
        *,
        url_env: str = "RKS_WEBHOOK_URL",
        format: Literal["json", "slack"] = "json",
        timeout: float = 5.0,
        retries: int = 2,
    ) -> None:
        if not isinstance(url_env, str) or not re.fullmatch(r"[A-Za-z_]\w*", url_env):
            raise InputError(
                "A webhook's url_env is the name of an environment variable, such as "
                "RKS_WEBHOOK_URL. Put the URL in that variable."
            )
        if format not in ("json", "slack"):
            raise InputError(f"A webhook's format cannot be {format!r}: use 'json' or 'slack'.")
        if not isinstance(retries, int) or not 0 <= retries <= 10:
            raise InputError(f"A webhook's retries cannot be {retries!r}: use 0 to 10.")
        self.url_env = url_env
        self.format = format
        self.timeout = checked_timeout(timeout)
        self.retries = retries
        self.name = f"webhook:{url_env}"
        self._delivered: deque[tuple[str, str]] = deque(maxlen=1000)

    def send(self, report: Report) -> None:
        """Post the report if someone should be told, or raise `RKSError`."""
        identity = (report.monitor, report.report_id)
        if not report.notify or identity in self._delivered:
            return
        if not os.environ.get(self.url_env, "").startswith(("http://", "https://")):
            raise RKSError(f"Set {self.url_env} to the webhook's http or https URL.")
        body = json.dumps(self._payload(report), allow_nan=False).encode()
        if problem := self._deliver(body, report.report_id):
            raise RKSError(f"The webhook in {self.url_env} did not take the alarm: {problem}.")
        self._delivered.append(identity)

    def _payload(self, report: Report) -> dict[str, Any]:
        summary = summarise(report)
        if self.format == "json":
            return summary
        # Escaped and unformatted, so that a column named <!channel> pings no one.
        return {"text": html.escape(summary["text"], quote=False), "mrkdwn": False}

    def _deliver(self, body: bytes, report_id: str) -> str | None:
        """Return what went wrong, if anything: a raised error's context would hold the URL."""
        deadline = Deadline(self.timeout, self.name)
        for attempt in range(self.retries + 1):
            try:
                deadline.call(lambda: self._post(body, report_id))
                return None
            except TimeoutError:
                return f"no answer within {self.timeout:g} s"
            except urllib.error.HTTPError as error:
                error.close()
                problem, again = f"it answered {error.code}", error.code in _WORTH_RETRYING
            except OSError as error:
                cause = getattr(error, "reason", error)
                problem, again = f"the connection failed ({type(cause).__name__})", True
            except Exception as error:
                problem, again = f"its URL or answer is malformed ({type(error).__name__})", False
            pause = _FIRST_PAUSE * 2**attempt
            if not again or attempt == self.retries or pause >= deadline.left:
                break
            time.sleep(pause)
            deadline.left -= pause
        return problem

    def _post(self, body: bytes, report_id: str) -> None:
        # urllib and not requests, which logs each URL at the debug level.
        headers = {"Content-Type": "application/json", "Idempotency-Key": report_id}
        request = urllib.request.Request(os.environ[self.url_env].strip(), body, headers)
        urllib.request.build_opener(_NoRedirect).open(request, timeout=self.timeout).close()

    def __repr__(self) -> str:
        return f"WebhookSink(url_env={self.url_env!r}, format={self.format!r})"


class _NoRedirect(urllib.request.HTTPRedirectHandler):
    """Following a redirect turns the POST into a GET, which would pass for a delivery."""

    def redirect_request(self, *args: Any, **kwargs: Any) -> None:
        return None
