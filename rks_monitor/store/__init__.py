"""References and reports, in a folder, behind an fsspec URL or in memory."""

from rks_monitor.store.ledger import Entry
from rks_monitor.store.store import Overtaken, Reference, Store, list_monitors, open_store
from rks_monitor.store.upkeep import Pruned, Verified, prune, verify

__all__ = [
    "Entry",
    "Overtaken",
    "Pruned",
    "Reference",
    "Store",
    "Verified",
    "list_monitors",
    "open_store",
    "prune",
    "verify",
]
