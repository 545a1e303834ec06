"""The sample's comparison, brought up to date with what the counts found."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from rks_monitor.comparison.results import CLEAR, PLAIN, ColumnResult, Comparison
from rks_monitor.counts.binning import COLUMNS, RELATIONS, WITNESSES, Binning
from rks_monitor.counts.counting import Counts
from rks_monitor.counts.significance import RegionTests, weigh
from rks_monitor.explain import UNCHANGED, Description
from rks_monitor.explain.counted import describe_region, describe_relation
from rks_monitor.explain.order import ALONE, blame_order
from rks_monitor.settings import ComparisonSettings
from rks_monitor.stats import ONE_SIDED_95, cohens_h

_MORE_PRECISE = 2.0  # the gain from which the counts' effects replace the sample's
_EQUAL_SHARE = 4.0  # and from which they get half of the error rate


class _Stage(NamedTuple):
    binning: Binning
    sides: tuple[Counts, Counts]
    evidence: RegionTests
    gain: float  # the counts' information, as a multiple of the sample's

    @property
    def alpha_share(self) -> float:
        """The counts' share of the error rate. Few rows add little, so they cost little."""
        return min(max(self.gain / _EQUAL_SHARE / 2, 0.05), 0.5)

    @property
    def precise(self) -> bool:
        return self.gain >= _MORE_PRECISE

    def adjusted(self, region: int | None) -> float:
        return 1.0 if region is None else float(self.evidence.adjusted[region])

    def is_clear(self, region: int) -> bool:
        return self.adjusted(region) <= CLEAR * self.alpha_share

    def joined(self, sampled: float | None, counted: float) -> float:
        """Bonferroni over the two stages, which holds however they depend on each other."""
        of_sample = 1.0 if sampled is None else sampled / (1 - self.alpha_share)
        return min(1.0, of_sample, counted / self.alpha_share)


def combine(
    result: Comparison,
    binning: Binning,
    reference: Counts,
    batch: Counts,
    samples: tuple[Counts, ...],
    settings: ComparisonSettings,
) -> Comparison:
    rows = {"reference": int(reference.rows.sum()), "batch": int(batch.rows.sum())}
    gain = _information(rows) / _information(result.rows_used["test"])
    evidence = weigh(binning, reference, batch, settings, samples)
    stage = _Stage(binning, (reference, batch), evidence, gain)
    if stage.precise and binning.n_witnesses:
        result = _recount_witnesses(result, stage)
    result = replace(result, columns=_columns(result, stage))
    effect, effect_upper = _effects(result, stage)
    statistics = {**result.details["statistics"], "counts": evidence.p_value}
    return replace(
        result,
        p_value=stage.joined(result.p_value, evidence.p_value),
        effect=effect,
        effect_upper=effect_upper,
        rows_used={**result.rows_used, "counts": rows},
        details={**result.details, "statistics": statistics},
    )


def _information(rows: dict[str, int]) -> float:
    return 1 / (1 / rows["reference"] + 1 / rows["batch"])


def _recount_witnesses(result: Comparison, stage: _Stage) -> Comparison:
    """Each witness's shares, on all the rows that had no part in choosing it."""
    assert result.witness is not None
    size = stage.binning.edges.shape[1] + 2
    coordinates = np.flatnonzero(stage.binning.layout()[0] == WITNESSES)
    degrees = {}
    for row, (degree, old) in zip(coordinates, result.degrees.items(), strict=True):
        first = np.searchsorted(stage.binning.edges[row], old.witness.offset) + 1
        inside = slice(row * size + first, (row + 1) * size - 1)
        before, after = (min(c.bins[0, inside].sum() / c.rows[0], 1.0) for c in stage.sides)
        witness = replace(old.witness, reference_share=float(before), batch_share=float(after))
        degrees[degree] = replace(old, witness=witness)
    return replace(result, degrees=degrees, witness=degrees[result.witness.degree].witness)


def _columns(result: Comparison, stage: _Stage) -> list[ColumnResult]:
    """Every column, most to blame first. Ties keep the sample's order."""
    position = {name: index for index, name in enumerate(stage.binning.names)}
    own, related = (stage.evidence.clearest(family) for family in (COLUMNS, RELATIONS))
    telling = _telling_relations(stage, own, related)
    found = bool(telling) or any(map(stage.is_clear, own.values()))
    columns, standings = [], []
    for old in result.columns:
        index = position[old.name]
        regions = own.get(index), related.get(index)
        relation_p = None
        if old.relation_p_value is not None or regions[1] is not None:
            relation_p = stage.joined(old.relation_p_value, stage.adjusted(regions[1]))
        p_value = stage.joined(old.p_value, stage.adjusted(regions[0]))
        column = replace(old, p_value=p_value, relation_p_value=relation_p)
        if stage.precise and found and old.change == "relation" and index not in telling:
            old = replace(old, change=UNCHANGED.change, summary=UNCHANGED.summary)  # an echo
        column = _reworded(column, old, stage, regions[0], telling.get(index))
        columns.append(column)
        standings.append(_standing(column, stage, *regions))
    alone = np.array([(column.p_value or 1) <= ALONE for column in columns])
    clarity, strength = np.array(standings).T
    return [columns[at] for at in blame_order(alone, strength, clarity, strength)]


def _telling_relations(
    stage: _Stage, own: dict[int, int], related: dict[int, int]
) -> dict[int, int]:
    """Broken relations, less the echoes: with this many rows, any fault shows in every residual."""
    effect = stage.evidence.effect
    clear = {column: region for column, region in related.items() if stage.is_clear(region)}
    alone = max((effect[region] for region in own.values() if stage.is_clear(region)), default=0)
    largest = max((effect[region] for region in clear.values()), default=0)
    least = max(1.5 * alone, 0.75 * largest)
    return {column: region for column, region in clear.items() if effect[region] >= least}


def _reworded(
    column: ColumnResult, sampled: ColumnResult, stage: _Stage, own: int | None, related: int | None
) -> ColumnResult:
    """The column with the effect and the words of whichever stage knows it better."""
    words = Description(sampled.change, sampled.summary)
    # The sample's words say more about a change that it saw plainly itself.
    if own is not None and stage.is_clear(own) and (sampled.p_value or 1) > PLAIN:
        words = describe_region(stage.binning, stage.evidence, own, column.kind, stage.sides)
    elif related is not None and (column.p_value or 1) > CLEAR:
        words = describe_relation(stage.binning, stage.evidence, related)
    elif min(column.p_value or 1, column.relation_p_value or 1) > CLEAR:
        words = UNCHANGED
    column = replace(column, change=words.change, summary=words.summary)
    found_by_counts = sampled.change == "none" and words.change != "none"
    if stage.precise or found_by_counts:
        effects = [float(stage.evidence.effect[r]) for r in (own, related) if r is not None]
        return replace(column, effect=max(effects, default=0.0))
    return column


def _standing(
    column: ColumnResult, stage: _Stage, own: int | None, related: int | None
) -> tuple[int, float]:
    """How clear the column's clearest change is, from 0 to 4, and its strength in the counts."""
    clearest_first = (
        (column.p_value, own, ALONE),
        (column.relation_p_value, related, PLAIN),
        (column.p_value, own, CLEAR),
        (column.relation_p_value, related, CLEAR),
    )
    for place, (p_value, region, level) in enumerate(clearest_first):
        if p_value is not None and p_value <= level:
            is_counted = region is not None and stage.is_clear(region) and stage.gain >= 1
            strength = stage.evidence.strength[region] if is_counted else 0.0
            return len(clearest_first) - place, float(strength)
    return 0, 0.0


def _effects(result: Comparison, stage: _Stage) -> tuple[float, float]:
    """The largest effect, and a bound that covers every region that was counted."""
    evidence = stage.evidence
    effects = [column.effect for column in result.columns]
    if stage.binning.n_witnesses or not stage.precise or (result.p_value or 1) <= CLEAR:
        witnesses = (degree.witness for degree in result.degrees.values())
        effects += [float(cohens_h(w.reference_share, w.batch_share)) for w in witnesses]
    effect = max(effects)
    if not stage.precise:
        return effect, effect + result.effect_upper - result.effect
    bounds = evidence.effect + ONE_SIDED_95 * evidence.error
    return effect, float(bounds.max(initial=effect))
