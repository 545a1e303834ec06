"""The link in an alert: to the report on the site, or else where another sink shows it."""

from __future__ import annotations

import logging
import os
import re
from contextlib import suppress

from rks_monitor.delivery.dispatch import dispatch_of
from rks_monitor.errors import InputError
from rks_monitor.render import addresses
from rks_monitor.report import Report
from rks_monitor.store.files import MemoryFiles
from rks_monitor.store.locations import folder_name

SITE_VARIABLE = "RKS_SITE_URL"
_SITE = re.compile(r"https?://[^/?#@\s<>]+(/[^?#\s<>]*)?")

_log = logging.getLogger("rks_monitor")


def checked_site(url: object, origin: str) -> str:
    """The site's address, without a last slash. Every alert shows it, so it may hold no login."""
    if not isinstance(url, str) or not _SITE.fullmatch(url):
        raise InputError(
            f"{origin} should be the address of the site, such as https://drift.example.com, "
            "with no login and no query."
        )
    return url.rstrip("/")


def site_link(path: str, site: str | None = None) -> str | None:
    """A page of `site`, or else of the one that the environment names."""
    if site is None and (named := os.environ.get(SITE_VARIABLE, "").strip()):
        try:
            site = checked_site(named, SITE_VARIABLE)
        except InputError as error:  # an alert without its link is better than none
            _log.warning("%s", error)
    return None if site is None else f"{site}/{path}"


def site_report_link(report: Report, site: str | None = None) -> str | None:
    return site_link(addresses.report(folder_name(report.monitor), report.report_id), site)


def report_link(report: Report, site: str | None = None) -> str | None:
    """For a sink to call while it sends the report."""
    dispatch = dispatch_of(report)
    in_memory = dispatch is not None and isinstance(dispatch.store.files, MemoryFiles)
    link = None if in_memory else site_report_link(report, site)
    for sink in dispatch.sinks if dispatch else ():
        if link is None and hasattr(sink, "report_url"):
            with suppress(Exception):  # its own `send` will tell what is wrong
                link = sink.report_url(report)
    return link
