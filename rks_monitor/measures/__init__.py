"""The numbers by which periods are compared. Each is one `Measure`."""

from importlib import import_module

from rks_monitor.measures.base import Measure

# Every measure in these modules is taken. Of two that score alike, the earlier one is named.
_MODULES = (
    "table",
    "counted",
    "columns",
    "numbers",
    "categories",
    "relations",
    "joint",
    "segments",
    "steps",
)

MEASURES = tuple(
    found
    for name in _MODULES
    for found in vars(import_module(f"{__name__}.{name}")).values()
    if isinstance(found, Measure) and found.compute.__module__ == f"{__name__}.{name}"
)
