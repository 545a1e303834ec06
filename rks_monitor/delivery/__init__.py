"""Getting stored reports to sinks: queues, locks, deadlines and the summary."""

from rks_monitor.delivery.failures import IncompleteError, RefusedError

__all__ = ["IncompleteError", "RefusedError"]
