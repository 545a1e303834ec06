"""One post, with its pauses and retries. A failure is returned: an exception would hold the URL."""

from __future__ import annotations

import math
import re
import time
import urllib.error
import urllib.request
from contextlib import suppress
from dataclasses import dataclass
from email.utils import parsedate_to_datetime
from typing import Any

from rks_monitor.delivery.deadline import Deadline

_FIRST_PAUSE = 0.25
_LONGEST_PAUSE = 3_600
_LONGEST_REASON = 200
_WORTH_RETRYING = {408, 425, 429, 500, 502, 503, 504}
# These say that the URL is wrong or revoked, so the report waits for a better one.
_ABOUT_THE_URL = {401, 402, 403, 404, 405, 407, 410, 414, 421, 426}

# When this process may next post to each URL, on the monotonic clock.
_not_before: dict[str, float] = {}


@dataclass(frozen=True)
class Failure:
    """Why a post failed: for a `passing` reason, or with a `final` refusal of its body."""

    reason: str
    passing: bool = False
    final: bool = False
    retry_after: float = 0.0


def post(
    url: str,
    body: bytes,
    *,
    key: str,
    deadline: Deadline,
    retries: int,
    seconds_apart: float,
    secret: str = "",
) -> Failure | None:
    """Post JSON, `seconds_apart` from the last post and no sooner than the receiver asked.

    A failure quotes neither the URL nor the `secret` that is in the body.
    """
    failure, backoff = None, 0.0
    for attempt in range(retries + 1):
        pause = max(backoff, _not_before.get(url, -math.inf) - time.monotonic())
        if not deadline.pause(pause):
            return failure or Failure(f"it takes no post for another {math.ceil(pause)} s")
        try:
            failure = deadline.call(lambda: _attempt(url, body, key, deadline.seconds, secret))
        except TimeoutError:
            return Failure(f"no answer within {deadline.seconds:g} s")
        asked = failure.retry_after if failure else 0.0
        _not_before[url] = time.monotonic() + max(seconds_apart, asked)
        if failure is None or not failure.passing:
            break
        backoff = _FIRST_PAUSE * 2**attempt
    return failure


def _attempt(url: str, body: bytes, key: str, timeout: float, secret: str) -> Failure | None:
    # urllib and not requests, which logs each URL at the debug level.
    headers = {"Content-Type": "application/json", "Idempotency-Key": key}
    try:
        request = urllib.request.Request(url, body, headers)
        urllib.request.build_opener(_NoRedirect).open(request, timeout=timeout).close()
    except urllib.error.HTTPError as error:
        with error:
            return _refusal(error, url, secret)
    except OSError as error:
        cause = getattr(error, "reason", error)
        if isinstance(cause, TimeoutError):  # the socket's limit came just before the deadline
            return Failure(f"no answer within {timeout:g} s", passing=True)
        return Failure(f"the connection failed ({type(cause).__name__})", passing=True)
    except Exception as error:
        return Failure(f"its URL or answer is malformed ({type(error).__name__})")
    return None


def _refusal(answer: urllib.error.HTTPError, url: str, secret: str) -> Failure:
    status, text = answer.code, ""
    with suppress(Exception):  # the status alone will do
        raw = answer.read(20 * _LONGEST_REASON).decode(errors="replace")
        text = _without_url(raw.replace(secret, "...") if secret else raw, url)
    return Failure(
        f"it answered {status}" + (f" ({text[:_LONGEST_REASON]})" if text else ""),
        passing=status in _WORTH_RETRYING,
        final=400 <= status < 500 and status not in _WORTH_RETRYING | _ABOUT_THE_URL,
        retry_after=_seconds(answer.headers.get("Retry-After", "")),
    )


def _without_url(text: str, url: str) -> str:
    """One printable line, less each word of the URL: error pages often quote their address."""
    for word in sorted(re.findall(r"[A-Za-z0-9_-]{4,}", url), key=len, reverse=True):
        text = text.replace(word, "...")
    return " ".join("".join(each if each.isprintable() else " " for each in text).split())


def _seconds(retry_after: str) -> float:
    """The wait that a Retry-After header asks for, in seconds or as a date."""
    if re.fullmatch(r"[0-9]+(\.[0-9]+)?", retry_after.strip()):
        return min(float(retry_after), _LONGEST_PAUSE)
    with suppress(ValueError, OverflowError):
        return min(parsedate_to_datetime(retry_after).timestamp() - time.time(), _LONGEST_PAUSE)
    return 0.0


class _NoRedirect(urllib.request.HTTPRedirectHandler):
    """Following a redirect turns the POST into a GET, which would pass for a delivery."""

    def redirect_request(self, *args: Any, **kwargs: Any) -> None:
        return None
