"""The webhook sink. Its URL and key are secrets, so no message or exception here may carry them."""

from __future__ import annotations

import hashlib
import os
import re
from collections import deque
from collections.abc import Iterable, Mapping
from dataclasses import astuple
from functools import cache
from typing import TYPE_CHECKING, Any, Literal, get_args

from pydantic import SecretStr

from rks_monitor.delivery import RefusedError
from rks_monitor.delivery.deadline import Deadline, checked_timeout
from rks_monitor.delivery.dispatch import queued_as
from rks_monitor.delivery.links import checked_site, report_link, site_link
from rks_monitor.delivery.summary import incident_lines, summarise
from rks_monitor.errors import InputError, RKSError, quoted
from rks_monitor.render import addresses, overview_words
from rks_webhook import messages, posting
from rks_webhook.interest import Interest, lasting_incidents
from rks_webhook.paging import Pager

if TYPE_CHECKING:
    from rks_monitor.report import Notice, Report

Format = Literal["json", "slack", "teams", "pagerduty"]
Severity = Literal["critical", "error", "warning", "info"]

_URL_VARIABLE, _KEY_VARIABLE = "RKS_WEBHOOK_URL", "RKS_PAGERDUTY_KEY"
_PAGERDUTY = "https://events.pagerduty.com/v2/enqueue"
_SECONDS_APART = {"slack": 1.0, "teams": 0.25}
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
        The name of its queue. By default it is made from the URL's or the routing key's variable,
        or from the secret itself, so give one if that may change while reports wait.
    format : {"json", "slack", "teams", "pagerduty"}
        The report's summary as JSON, a message for a chat, or a trigger and a resolve for each
        incident. A URL that is plainly Slack's always gets its message.
    resolved : bool
        Also post each report that resolves an incident. PagerDuty is always told.
    columns, changes : list of str, optional
        Post only the incidents that are in one of these columns, and of one of these kinds.
    routing_key, routing_key_env : str
        PagerDuty's integration key, or the environment variable that holds it.
    severity : {"critical", "error", "warning", "info"}
        Of PagerDuty's alerts.
    site_url : str, optional
        Where ``rks-monitor serve`` shows the store. By default from ``RKS_SITE_URL``.
    timeout : float
        Seconds that one report may take during a check, retries included.
    retries : int
        Further attempts after a failed connection or a passing error, from 0 to 10.
    """

    keeps_timeout = True
    # Here too, for a sink that an earlier version saved.
    _url: SecretStr | None = None
    columns: tuple[str, ...] | None = None
    changes: tuple[str, ...] | None = None
    resolved = False
    site_url: str | None = None

    def __init__(
        self,
        *,
        url_env: str = _URL_VARIABLE,
        url: str | None = None,
        name: str | None = None,
        format: Format = "json",
        resolved: bool = False,
        columns: Iterable[str] | str | None = None,
        changes: Iterable[str] | str | None = None,
        routing_key: str | None = None,
        routing_key_env: str = _KEY_VARIABLE,
        severity: Severity = "error",
        site_url: str | None = None,
        timeout: float = 5.0,
        retries: int = 2,
    ) -> None:
        _require_variable(url_env, "url_env", _URL_VARIABLE, "URL")
        _require_variable(routing_key_env, "routing_key_env", _KEY_VARIABLE, "key")
        _require_choice(format, "format", get_args(Format))
        _require_choice(severity, "severity", get_args(Severity))
        if url is not None and not _is_http(url):
            raise InputError("A webhook's url should start with http:// or https://.")
        if routing_key is not None and not (isinstance(routing_key, str) and routing_key.strip()):
            raise InputError("A webhook's routing_key should be PagerDuty's integration key.")
        if format != "pagerduty" and (routing_key or routing_key_env != _KEY_VARIABLE):
            raise InputError("A routing_key is for PagerDuty. Set the format to 'pagerduty'.")
        if not isinstance(name, str | None):
            raise InputError(f"A webhook's name must be text, not {name!r}.")
        if not isinstance(resolved, bool):
            raise InputError(f"A webhook's resolved cannot be {resolved!r}: use true or false.")
        if not isinstance(retries, int) or not 0 <= retries <= 10:
            raise InputError(f"A webhook's retries cannot be {retries!r}: use 0 to 10.")
        self.url_env, self.routing_key_env = url_env, routing_key_env
        self.format, self.severity = format, severity
        self.resolved = resolved
        self.site_url = None if site_url is None else checked_site(site_url, "A webhook's site_url")
        self.timeout = checked_timeout(timeout)
        self.retries = retries
        # Plain values, or skops would have to be told to trust one more class.
        self.columns, self.changes = astuple(Interest.parse(columns, changes))
        self._url = None if url is None else SecretStr(url)
        self._routing_key = None if routing_key is None else SecretStr(routing_key.strip())
        if format == "pagerduty":
            self.name = name or f"pagerduty:{_source(routing_key, routing_key_env)}"
        else:
            self.name = name or f"webhook:{_source(url, url_env)}"
        self._delivered: deque[tuple[str, str]] = deque(maxlen=1000)

    @property
    def tells_endings(self) -> bool:
        """Asks the monitor to leave out the ends of incidents that would be no news."""
        return self.resolved

    @property
    def _interest(self) -> Interest:
        return Interest(self.columns, self.changes)

    @property
    def wants_overdue(self) -> bool:
        return self._interest.wants(None, "overdue")

    def send(self, report: Report) -> None:
        """Post the report if someone should be told, or raise `RKSError`."""
        identity = (report.monitor, queued_as(report))
        if identity in self._delivered:
            return
        self._interest.warn_of_unknown_columns(report, self.name)
        if self.format == "pagerduty":
            self._page(report)
        else:
            self._tell(self._interest.narrowed(report))
        self._delivered.append(identity)

    def send_notice(self, notice: Notice) -> None:
        """Post the start of a performance incident, or its end, as any other's."""
        self.send(notice)

    def send_overdue(self, monitor: Mapping[str, Any], key: str, *, ended: bool) -> None:
        """Tell that a monitor of an overview is overdue, or that this has `ended`."""
        link = site_link(addresses.monitor(monitor["folder"]), self.site_url)
        deadline, name = Deadline(self.timeout, self.name), monitor["name"]
        lateness = overview_words.lateness(monitor)
        facts = {field: monitor[field] for field in ("due", "overdue_seconds", "last_batch")}
        if self.format == "pagerduty":
            event = messages.trigger(
                monitor=name,
                column=None,
                change="overdue",
                summary=lateness,
                severity=self.severity,
                details=facts,
                link=link,
            )
            self._post_event(name, key, messages.resolve() if ended else event, deadline)
        elif self.resolved or not ended:
            text = f"Monitor {quoted([name])}: {lateness}"
            body = {"monitor": name, "overdue": not ended, **facts, "text": text, "url": link}
            self._post_message(body, link, addresses.token(name, key, ended), deadline)

    def _tell(self, report: Report) -> None:
        ended = [each for each in report.incidents if self.resolved and each.status == "resolved"]
        if not (report.notify or ended):
            return
        summary = summarise(report, link := report_link(report, self.site_url))
        heading = f"Monitor {quoted([report.monitor])}, batch {quoted([report.batch_id])}"
        # The report's text may be all about columns that are someone else's.
        own = lasting_incidents(report) if report.notify and self._interest.is_narrow else []
        opening = summary["text"] if report.notify else heading
        summary["text"] = "\n".join([opening, *incident_lines([*own, *ended])])
        self._post_message(summary, link, queued_as(report), Deadline(self.timeout, self.name))

    def _page(self, report: Report) -> None:
        deadline = Deadline(self.timeout, self.name)
        link = cache(lambda: report_link(report, self.site_url))
        text = cache(lambda: summarise(report)["text"])

        def trigger(key: str, incident: Any) -> None:
            event = messages.trigger(
                monitor=report.monitor,
                column=incident.column,
                change=incident.change,
                summary=incident.summary,
                severity=self.severity,
                details={"since": incident.since, "window": report.window, "report": text()},
                link=link(),
            )
            self._post_event(report.monitor, key, event, deadline)

        def resolve(key: str) -> None:
            self._post_event(report.monitor, key, messages.resolve(), deadline)

        Pager(interest=self._interest, trigger=trigger, resolve=resolve).follow(report)

    def _post_message(
        self, body: dict[str, Any], link: str | None, key: str, deadline: Deadline
    ) -> None:
        url = self._address()
        format = format_for(url, self.format)
        if format != "json":
            body = (messages.slack if format == "slack" else messages.teams)(body["text"], link)
        self._post(url, body, key, deadline, _SECONDS_APART.get(format, 0.0))

    def _post_event(
        self, monitor: str, key: str, event: dict[str, Any], deadline: Deadline
    ) -> None:
        secret = _secret(self._routing_key, self.routing_key_env)
        if not secret:
            raise RKSError(f"Set {self.routing_key_env} to PagerDuty's integration key.")
        key = f"rks-{addresses.token(monitor)}-{key}"
        body = {"routing_key": secret, "dedup_key": key, **event}
        self._post(self._address(), body, f"{key}-{event['event_action']}", deadline, 0.0)

    def _address(self) -> str:
        url = _secret(self._url, self.url_env)
        is_default = self._url is None and self.url_env == _URL_VARIABLE
        # Other monitors may keep a chat's URL in that variable, and a chat must not get the key.
        if self.format == "pagerduty" and is_default and not url.endswith("/enqueue"):
            return _PAGERDUTY
        if not _is_http(url):
            raise RKSError(f"Set {self.url_env} to the webhook's http or https URL.")
        return url

    def _post(
        self, url: str, body: dict[str, Any], key: str, deadline: Deadline, seconds_apart: float
    ) -> None:
        failure = posting.post(
            url,
            messages.encoded(body),
            key=key,
            deadline=deadline,
            retries=self.retries,
            seconds_apart=seconds_apart,
            secret=body.get("routing_key", ""),
        )
        if failure is not None:
            is_named = self._url or self.format == "pagerduty"
            which = repr(self.name) if is_named else f"in {self.url_env}"
            kind = RefusedError if failure.final else RKSError
            raise kind(f"The webhook {which} did not take the alarm: {failure.reason}.")

    def __repr__(self) -> str:
        is_named = self._url or self.format == "pagerduty"
        source = f"name={self.name!r}" if is_named else f"url_env={self.url_env!r}"
        return f"WebhookSink({source}, format={self.format!r})"


def format_for(url: str, chosen: str) -> str:
    """Slack shows the `text` of any JSON, where a column named <!channel> would ping everyone."""
    return "slack" if _SLACK_INCOMING.match(url) else chosen


def _secret(given: SecretStr | None, variable: str) -> str:
    return (given.get_secret_value() if given else os.environ.get(variable, "")).strip()


def _source(secret: str | None, variable: str) -> str:
    return variable if secret is None else hashlib.sha256(secret.encode()).hexdigest()[:8]


def _is_http(url: object) -> bool:
    return isinstance(url, str) and url.startswith(("http://", "https://"))


def _require_variable(value: object, option: str, example: str, secret: str) -> None:
    # An integration key is 32 letters and digits, and would pass for a variable's name.
    is_key = secret == "key" and re.fullmatch(r"[^\W_]{32}", str(value))
    if not isinstance(value, str) or not re.fullmatch(r"[A-Za-z_]\w*", value) or is_key:
        raise InputError(
            f"A webhook's {option} is the name of an environment variable, such as {example}. "
            f"Put the {secret} in that variable."
        )


def _require_choice(value: object, option: str, choices: tuple[str, ...]) -> None:
    if value not in choices:
        raise InputError(f"A webhook's {option} cannot be {value!r}: use {quoted(choices)}.")
