"""Finding a column whose name was saved a little differently."""

from __future__ import annotations

import difflib
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence
from functools import lru_cache

from rks_monitor import limits
from rks_monitor.errors import InputError, quoted
from rks_monitor.settings import ComparisonSettings

# What begins a comment that names a file's columns.
DIRECTIVE = r"(?i:#+!? ?(?:fields|columns|names|header)\b(?: ?[:=])?)"
MARK = rf"{DIRECTIVE}|[#%!]{{1,2}}|//|--"  # or any other comment


def locate(wanted: Iterable[str], available: Iterable[str]) -> dict[str, str]:
    """Map each wanted name to the one column that has it, apart from case and spacing."""
    wanted, spare = list(dict.fromkeys(wanted)), set(available)
    found = {name: name for name in wanted if name in spare}
    if len(found) < len(wanted):
        near = _by_key(spare - found.keys())
        lost = _by_key(name for name in wanted if name not in found)
        found |= {name: near[key] for key, name in lost.items() if key in near}
    return found


def require(name: str, available: Iterable[str], setting: str | None = None) -> str:
    """The column that a name stands for, or an error that suggests one."""
    available = list(available)
    if found := locate([name], available):
        return found[name]
    close = difflib.get_close_matches(name, available, n=1)
    advice = f"Did you mean {close[0]!r}?" if close else f"The columns are {quoted(available, 10)}."
    origin = f", which `{setting}` names" if setting else ""
    raise InputError(f"There is no column {name!r}{origin}. {advice}")


def parents(name: str) -> list[str]:
    """The nested columns that a name could be a part of, outermost first.

    >>> parents("order.items[].price")
    ['order', 'order.items', 'order.items[]']
    """
    return [name[: mark.start()] for mark in re.finditer(r"\.|\[\]", name)]


@lru_cache(maxsize=8192)
def lineage(name: str) -> tuple[str, ...]:
    """Its `parents` and itself, apart from case and spacing."""
    return tuple(map(_key, (*parents(name), name)))


def is_within(name: str, parent: str) -> bool:
    return name == parent or name.startswith((f"{parent}.", f"{parent}[]"))


def covered(wanted: Iterable[str], available: Iterable[str]) -> dict[str, list[str]]:
    """Map each wanted name to the column that has it, or else to the parts of a nested one."""
    wanted, available = list(wanted), list(available)
    found = {name: [column] for name, column in locate(wanted, available).items()}
    if lost := [name for name in wanted if name not in found]:
        paths = locate(lost, {path for column in available for path in parents(column)})
        for name, path in paths.items():
            found[name] = [column for column in available if is_within(column, path)]
    return found


def by_position(reference: Sequence[str], batch: Sequence[str]) -> dict[str, str]:
    """Pair the columns in order if one table has names and the other has only positions.

    Both may end in the same named columns, as when predictions are added to an array.
    """
    n_unnamed = max(_count_unnamed(reference), _count_unnamed(batch))
    if len(reference) != len(batch) or list(reference[n_unnamed:]) != list(batch[n_unnamed:]):
        return {}
    if set(reference[:n_unnamed]) & set(batch[:n_unnamed]):
        return {}
    return dict(zip(reference, batch, strict=True))


def out_of_place(reference: Sequence[str], batch: Sequence[str]) -> dict[str, str]:
    """Pair the columns in order if a stored reference took "#fields" for its first one's name."""
    is_mark = bool(reference) and re.fullmatch(MARK, reference[0])
    if not is_mark or list(reference[1:]) != list(batch):
        return {}
    return dict(zip(reference, batch, strict=False))


def in_settings(settings: ComparisonSettings) -> tuple[str, ...]:
    """The columns that the settings ask for by name, which a frame may hold in its index."""
    asked = (*(settings.columns or ()), *settings.categorical, *settings.numeric)
    return (*asked, *settings.structural_columns(), *getattr(settings, "segments", ()))


def check(names: Sequence[str], label: str) -> None:
    """Refuse names that repeat, or too many of them."""
    check_count(len(names), label)
    if len(set(names)) < len(names):
        repeated = quoted(name for name, count in Counter(names).items() if count > 1)
        raise InputError(f"More than one column of {label} is named {repeated}. Rename them.")


def check_count(n_columns: int, label: str) -> None:
    if n_columns > limits.MAX_COLUMNS:
        raise InputError(
            f"There are {n_columns:,} columns in {label}; the limit is {limits.MAX_COLUMNS:,}. "
            "Pass only the columns to monitor, or check that rows and columns are not swapped."
        )


def words(name: str) -> list[str]:
    """The words of a name in snake case, camel case or plain writing, in lower case."""
    return re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).casefold())


def _count_unnamed(names: Sequence[str]) -> int:
    return next((at for at, name in enumerate(names) if name != str(at)), len(names))


def _by_key(names: Iterable[str]) -> dict[str, str]:
    keys = [(_key(name), name) for name in names]
    counts = Counter(key for key, _ in keys)
    return {key: name for key, name in keys if counts[key] == 1}


def _key(name: str) -> str:
    name = re.sub(rf"^{DIRECTIVE}(?=.)", "", name) if name.startswith("#") else name
    key = re.sub(r"[\s_\ufeff]+|(?<=\w)-", "", unicodedata.normalize("NFKC", name).casefold())
    return key.removeprefix("#")  # as NumPy begins a header
