"""Which columns to look at, in what order, and what to say of each."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from rks_monitor.comparison.pool import Pool, varying_numbers
from rks_monitor.comparison.results import CLEAR, ColumnResult, Witness
from rks_monitor.engine.aggregate import Floats, adjusted_p_values
from rks_monitor.engine.bundles import Labels
from rks_monitor.engine.permutation import Scores
from rks_monitor.explain import UNCHANGED, Description, describe, relation
from rks_monitor.explain.order import ALONE, blame_order
from rks_monitor.tables.typed import TypedTable

_RELATION_EVIDENCE = 10.0
_LEADING_WEIGHT = 0.5  # of a component's largest; a column with less is only named as a partner
_PARTNER_WEIGHT = 0.03


def own_changes(reference: TypedTable, batch: TypedTable, scores: Scores) -> dict[str, Description]:
    """The columns that changed on their own, in words."""
    p_values = adjusted_p_values(scores.by_name["columns"])
    return {
        name: describe(column, batch.columns[name])
        for (name, column), p_value in zip(reference.columns.items(), p_values, strict=True)
        if p_value <= CLEAR
    }


def blame_columns(
    reference: TypedTable,
    batch: TypedTable,
    pool: Pool,
    scores: Scores,
    witness: Witness,
    changes: Mapping[str, Description],
    marks: Sequence[str],
) -> tuple[list[ColumnResult], dict[str, str]]:
    """Every column, most to blame first; and for each changed relation, the other column.

    `marks` are the columns that mark out a region that moved.
    """
    names = list(pool.table.columns)
    observed = pool.bundles.labels(pool.splits.observed[None])
    own = scores.by_name["columns"]
    own_p = adjusted_p_values(own)
    effects = pool.columns.effects(observed).cpu().numpy()
    weights = np.fromiter(witness.direction.values(), float)
    # The witness's own evidence is shared among the columns by their weight in it.
    surprise = -np.log(scores.observed_p_values[f"degree {witness.degree}"])
    evidence = own[0] + surprise * np.bincount(pool.encoder.owners, weights**2)

    relation_p: list[float | None] = [None] * len(own_p)
    related = np.zeros(len(own_p), dtype=bool)
    partners: dict[int, int] = {}
    if pool.relations is not None:
        residual = scores.by_name["relations"]
        adjusted = adjusted_p_values(residual)
        relation_p, related = adjusted.tolist(), adjusted <= CLEAR
        partners = pool.relations.partners(observed)
        through_others = pool.relations.effects(observed).cpu().numpy()
        effects = np.where(related & (own_p > CLEAR), np.maximum(effects, through_others), effects)
        # Tightly related columns have much the same residual, however strong. Capping it lets
        # each one's own evidence decide among them.
        evidence += residual[0] * _RELATION_EVIDENCE / max(residual[0].max(), _RELATION_EVIDENCE)

    along = np.zeros(len(own_p))
    if own_p.min() > CLEAR and not related.any():
        along = _component_weights(pool, scores, observed)
        evidence += _RELATION_EVIDENCE * np.maximum(along, [name in marks for name in names])

    order = blame_order(own_p <= max(ALONE, 1 / len(own)), own[0], evidence)
    results, related_to = [], {}
    for index in order:
        name, description = names[index], UNCHANGED
        if name in changes:
            description = changes[name]
        elif related[index]:
            others = [partners[index]] if index in partners else _relied_on(pool, index)
            description = relation([names[other] for other in others])
            related_to[name] = names[others[0]]
        elif along[index] >= _LEADING_WEIGHT:
            description = _along_component(index, along, names, reference, batch)
        results.append(
            ColumnResult(
                name=name,
                kind=reference.columns[name].kind,
                p_value=float(own_p[index]),
                relation_p_value=relation_p[index],
                effect=float(effects[index]),
                change=description.change,
                summary=description.summary,
            )
        )
    return results, related_to


def _component_weights(pool: Pool, scores: Scores, observed: Labels) -> Floats:
    """Each column's weight in a component that drifted, the largest being 1; else all 0."""
    weights = np.zeros(len(pool.table.columns))
    p_value = scores.observed_p_values.get("components", 1.0)
    if pool.added is None or p_value > ALONE or scores.aggregate("min") > CLEAR:
        return weights
    owners = pool.encoder.owners[varying_numbers(pool.encoder)]
    np.add.at(weights, owners, pool.added.shapes.telling_component(observed).square().cpu().numpy())
    return np.sqrt(weights / weights.max())


def _along_component(
    column: int, weights: Floats, names: list[str], reference: TypedTable, batch: TypedTable
) -> Description:
    others = [other for other in np.argsort(-weights)[:4] if other != column]
    if not others or weights[others[0]] < _LEADING_WEIGHT:
        return describe(reference.columns[names[column]], batch.columns[names[column]])
    return relation([names[other] for other in others[:3] if weights[other] >= _PARTNER_WEIGHT])


def _relied_on(pool: Pool, column: int) -> list[int]:
    """Up to three columns that explain most of this one."""
    assert pool.geometry.reliance is not None
    owners = pool.encoder.owners
    explained = pool.geometry.reliance.cpu().numpy()[:, owners == column].sum(axis=1)
    shares = np.bincount(owners, explained)
    shares[column] = -np.inf
    top = np.argsort(-shares)[:3]
    return top[shares[top] >= min(shares[top[0]], shares[top[0]] / 4)].tolist()
