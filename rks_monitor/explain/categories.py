"""What happened to a column of categories."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from rks_monitor.errors import quoted
from rks_monitor.explain.descriptions import Finding, shares
from rks_monitor.explain.strength import discounted, share_evidence
from rks_monitor.formatting import percent
from rks_monitor.tables.typed import Column

Counts = NDArray[np.int64]


def category_counts(reference: Column, batch: Column) -> tuple[list[str], Counts, Counts]:
    """The categories that either side has, and each side's rows in them."""
    categories = sorted({*reference.categories, *batch.categories})
    old, new = (
        np.bincount(side.codes_in(categories, -1) + 1, minlength=len(categories) + 1)[1:]
        for side in (reference, batch)
    )
    used = np.flatnonzero(old + new)
    return [categories[at] for at in used], old[used], new[used]


def find(reference: Column, batch: Column) -> Finding:
    categories, old, new = category_counts(reference, batch)
    rows = len(reference.values), len(batch.values)
    # Weighed among the rows that have a value, or more missing ones would look like a fall in all.
    sizes = int(old.sum()), int(new.sum())
    evidence = share_evidence((old, new), sizes)
    # With two categories both are as telling, and the one that grew is the better to name.
    top = int(np.argmax(evidence * (1 + 0.02 * (new / sizes[1] > old / sizes[0]))))
    single = discounted(float(evidence[top]), len(categories) - 1)
    arrived, left = _unseen_evidence(old, new), _unseen_evidence(new, old)
    strongest = max(single, arrived, left)

    if arrived >= 0.7 * strongest and arrived > 2:
        summary = _only_on_one_side("new", categories, new, old, "{} of the batch", rows[1])
        if left > max(arrived / 2, 2):
            summary += f"; gone: {_named(categories, old, new)}"
        return Finding(strongest, "new_level", summary)
    if np.count_nonzero(new) == 1 < np.count_nonzero(old) and new.sum() >= 10:
        only = int(new.argmax())
        was = percent(old[only] / rows[0])
        return Finding(
            strongest,
            "pile",
            f"now always {quoted([categories[only]])}, which was {was} of the reference",
        )
    if left >= 0.8 * strongest and left > 2:
        summary = _only_on_one_side("lost", categories, old, new, "{} of the reference", rows[0])
        return Finding(strongest, "lost_level", summary)
    trend = "more" if new[top] / rows[1] > old[top] / rows[0] else "less"
    summary = f"{trend} {quoted([categories[top]])}: {shares((old[top], new[top]), rows)}"
    return Finding(single, "levels", summary)


def _unseen_evidence(seen: Counts, other: Counts) -> float:
    """For `other` having categories that `seen` lacks, beyond those that any sample would bring."""
    sizes = int(seen.sum()), int(other.sum())
    unseen = other[seen == 0]
    if len(unseen) == 0:
        return 0.0
    # Good and Turing: a fresh row's category is unseen about as often as a row's is unique.
    expected = int((seen == 1).sum())
    is_more = unseen.sum() / sizes[1] > expected / sizes[0]
    together = float(share_evidence((expected, unseen.sum()), sizes)) if is_more else 0.0
    return max(together, discounted(float(share_evidence((0, unseen.max()), sizes)), len(seen)))


def _only_on_one_side(
    word: str, categories: list[str], counts: Counts, other: Counts, where: str, n_rows: int
) -> str:
    chosen = _chosen(counts, other)
    share = where.format(percent(counts[chosen].sum() / n_rows))
    if (by_chance := (other == 1).sum() / other.sum()) > 0.01 and len(chosen) > 3:
        share += f", where chance gives about {percent(by_chance)}"
    noun = "category" if len(chosen) == 1 else "categories"
    return f"{word} {noun} {_named(categories, counts, other)}: {share}"


def _named(categories: list[str], counts: Counts, other: Counts) -> str:
    return quoted((categories[at] for at in _chosen(counts, other)), 3)


def _chosen(counts: Counts, other: Counts) -> NDArray[np.intp]:
    """The categories that only one side has, commonest first, without strays beside a big one."""
    own = np.flatnonzero(other == 0)
    own = own[np.argsort(-counts[own], kind="stable")]
    return own[counts[own] > counts[own[0]] / 10]
