"""What happened to a column, in words and in the column's own units.

The permutation test decides whether a column changed. This only chooses what to say about it:
of the changes that it knows, the one with the strongest evidence. Every figure that it quotes is
counted on the rows given.
"""

from __future__ import annotations

from collections.abc import Sequence

from rks_monitor.errors import quoted
from rks_monitor.explain import categories, embeddings, values
from rks_monitor.explain.descriptions import Description, Finding, shares
from rks_monitor.explain.histograms import histogram
from rks_monitor.explain.strength import share_evidence
from rks_monitor.formatting import percent
from rks_monitor.tables.typed import Column

__all__ = ["UNCHANGED", "Description", "describe", "histogram", "relation"]

UNCHANGED = Description("none", "no clear change")

_FAINT = 2.0  # standard errors; a change with less evidence is not named
_SECOND_CHANGE = 5.0  # the least for a second change to be named too


def describe(reference: Column, batch: Column, *, with_factor: bool = True) -> Description:
    """The change that the two samples show most clearly.

    Two samples alone cannot say how much of a factor is a period's usual variation.
    """
    sizes = len(reference.values), len(batch.values)
    missing = int(reference.missing().sum()), int(batch.missing().sum())
    if missing[0] == sizes[0] or missing[1] == sizes[1]:
        return _emptiness(missing, sizes)
    find = {"categorical": categories.find, "vector": embeddings.find}.get(reference.kind)
    finding = find(reference, batch) if find else values.find(reference, batch, with_factor)
    trend = "more" if missing[1] / sizes[1] > missing[0] / sizes[0] else "fewer"
    summary = f"{trend} missing values: {shares(missing, sizes)}"
    of_missing = Finding(float(share_evidence(missing, sizes)), "gaps", summary)
    finding, other = (
        (of_missing, finding) if of_missing.evidence > finding.evidence else (finding, of_missing)
    )
    # Missing values that were filled with one value are two changes; either alone misleads.
    if other.evidence > max(_SECOND_CHANGE, finding.evidence / 2):
        finding = finding._replace(summary=f"{finding.summary}; also {other.summary}")
    if finding.evidence < _FAINT:
        return UNCHANGED
    return Description(finding.change, finding.summary)


def relation(related_names: Sequence[str]) -> Description:
    """For a column that no longer goes with the others as it did."""
    others = quoted(related_names) if related_names else "the other columns"
    return Description("relation", f"its relationship to {others} changed")


def _emptiness(missing: tuple[int, int], sizes: tuple[int, int]) -> Description:
    if missing == sizes:
        return Description("none", "empty in both")
    if missing[1] == sizes[1]:
        filled = percent(1 - missing[0] / sizes[0])
        return Description("gaps", f"empty in the batch; {filled} of the reference has a value")
    filled = percent(1 - missing[1] / sizes[1])
    return Description("gaps", f"was empty in the reference; {filled} of the batch has a value")
