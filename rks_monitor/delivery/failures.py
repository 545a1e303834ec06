"""What a sink raises when one report is at fault, so that the reports behind it need not wait."""

from rks_monitor.errors import RKSError


class RefusedError(RKSError):
    """The receiver will never take this report. It is set aside, and not sent again unasked."""


class IncompleteError(RKSError):
    """A part of this report did not arrive. It is sent again after the reports behind it."""
