"""The permutation test of two typed tables."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from rks_monitor.comparison.blame import blame_columns, own_changes
from rks_monitor.comparison.pool import Pool, build_pool
from rks_monitor.comparison.region import moved_region
from rks_monitor.comparison.results import CLEAR, Comparison, DegreeResult
from rks_monitor.comparison.witness_values import saved_encoder
from rks_monitor.comparison.witnesses import find_witnesses, witness_details
from rks_monitor.engine import paper
from rks_monitor.engine.aggregate import smallest_p_value
from rks_monitor.engine.bundles import signed_weights
from rks_monitor.engine.permutation import Scores, run_splits
from rks_monitor.engine.threads import single_threaded, workers
from rks_monitor.errors import InputError
from rks_monitor.explain import histogram
from rks_monitor.explain.scatter import scatter
from rks_monitor.settings import ComparisonSettings, MonitorSettings
from rks_monitor.stats import ONE_SIDED_95
from rks_monitor.tables.encoding import Encoder
from rks_monitor.tables.typed import Column, TypedTable

_SCATTERS = 4
_HISTOGRAMS = 12
_WORTH_THREADS = 2_000  # rows from which preparing and explaining are shared out too


class Analysis(NamedTuple):
    """A comparison, and the label-blind (D, D) maps that it applied as ``features @ map``."""

    comparison: Comparison
    encoder: Encoder
    whitening: NDArray[np.float32]
    residuals: NDArray[np.float32] | None
    scores: Scores


def compare_typed(
    reference: TypedTable,
    batch: TypedTable,
    settings: ComparisonSettings,
    *,
    groups: tuple[Column, Column] | None = None,
    brief: bool = False,
) -> Comparison:
    """Test two tables that have the same columns, at least one, and at least a row each.

    A `brief` test describes no column, and stops once drift at the level is beyond doubt.
    """
    return analyse(reference, batch, settings, groups=groups, brief=brief).comparison


def analyse(
    reference: TypedTable,
    batch: TypedTable,
    settings: ComparisonSettings,
    *,
    groups: tuple[Column, Column] | None = None,
    brief: bool = False,
) -> Analysis:
    """`compare_typed`, keeping what was fitted so that more rows can be counted through it."""
    device = _device(settings.device)
    with single_threaded() as threads:
        helpers = threads if reference.n_rows + batch.n_rows >= _WORTH_THREADS else 1
        pool = build_pool(reference, batch, groups, settings, device, helpers)
        statistics = _statistics(pool, settings)
        # The paper's method still names columns, but they have no say in its p-value.
        untested = ("columns",) if pool.added is None else ()
        weights = {} if pool.local is None else {"local": pool.local.weight}
        scores = run_splits(
            statistics,
            pool.splits,
            settings.n_permutations,
            threads,
            untested,
            weights,
            lambda scores: brief and scores.settles(settings.aggregate, _level(settings)),
        )
        comparison = _explain(reference, batch, pool, scores, settings, helpers, brief=brief)
    whitening, residuals, _ = pool.geometry
    residual_map = None if residuals is None else residuals.cpu().numpy().copy()
    return Analysis(comparison, pool.encoder, whitening.cpu().numpy().copy(), residual_map, scores)


def _device(name: str) -> torch.device:
    try:
        probe = torch.zeros(1, dtype=torch.float64, device=name)
        probe.item()
    except (RuntimeError, AssertionError, TypeError, ImportError) as error:
        reason = str(error).splitlines()[0][:200]
        raise InputError(
            f"Setting 'device' cannot be {name!r} here ({reason}). Use 'cpu'."
        ) from None
    return probe.device


def _statistics(
    pool: Pool, settings: ComparisonSettings
) -> Callable[[NDArray[np.bool_]], dict[str, Tensor]]:
    """The one function that every chunk of splits goes through."""
    options = paper.PaperOptions(objective="nolog" if settings.solver == "paper-nolog" else "log")

    def statistics(splits: NDArray[np.bool_]) -> dict[str, Tensor]:
        labels = pool.bundles.labels(splits)
        weights = signed_weights(labels)
        if settings.solver != "batched":
            weights = pool.bundles.by_row(weights)
            values = {
                k: paper.solve(pool.points, weights, k, seed=settings.seed, options=options).values
                for k in settings.degrees
            }
        elif pool.added is None:
            values = {k: found.values for k, found in pool.search.solve(weights).items()}
        else:
            values = pool.search.quick_values(weights)
        degrees = {f"degree {k}": values[k] for k in settings.degrees}
        if pool.added is None:
            return {**degrees, "columns": pool.columns.scores(labels)[0].T}
        return {**degrees, **pool.added.scores(labels)}

    return statistics


def _explain(
    reference: TypedTable,
    batch: TypedTable,
    pool: Pool,
    scores: Scores,
    settings: ComparisonSettings,
    threads: int,
    *,
    brief: bool,
) -> Comparison:
    p_value = scores.p_value(settings.aggregate, settings.n_permutations)
    p_values = scores.observed_p_values
    drifted = min(p_value, scores.aggregate("min")) <= 2 * CLEAR
    encoder = saved_encoder(pool.encoder, settings)
    with workers(threads) as start:
        witnesses = start(lambda: find_witnesses(pool, encoder, polish=drifted))
        region = moved_region(pool, scores, reference.n_rows)
        changes = {} if brief else own_changes(reference, batch, scores)
    found = witnesses()
    degrees = {
        k: DegreeResult(
            degree=k, statistic=one.statistic, p_value=p_values[f"degree {k}"], witness=one.witness
        )
        for k, one in found.items()
    }
    telling = found[min(degrees, key=lambda k: (degrees[k].p_value, -found[k].effect))]
    marks = [] if region is None else region.columns
    columns, partners = blame_columns(
        reference, batch, pool, scores, telling.witness, changes, marks
    )
    charted = [c.name for c in columns if c.change != "none"] or [
        c.name for c in columns[: 3 * drifted]
    ]
    if brief:
        charted, partners = [], {}
    effect = max(*(one.effect for one in found.values()), *(column.effect for column in columns))
    effect = max(effect, 0.0 if region is None else region.effect)
    in_batch = pool.splits.in_batch
    tested = {"reference": int((~in_batch).sum()), "batch": int(in_batch.sum())}
    notes = _reach_notes(pool, len(p_values), settings)
    for side, table in (("reference", reference), ("batch", batch)):
        if tested[side] < table.n_rows:
            notes.append(
                f"The {side} has larger groups, so it was thinned to {tested[side]:,} random rows "
                "for the permutation test, which needs groups of like size."
            )
    return Comparison(
        p_value=p_value,
        effect=effect,
        effect_upper=effect + ONE_SIDED_95 * _standard_error(pool),
        degrees=degrees,
        witness=telling.witness,
        columns=columns,
        n_reference=reference.n_rows,
        n_batch=batch.n_rows,
        rows_used={"test": tested},
        n_permutations=scores.n_permutations,
        notes=notes,
        settings=settings.to_dict(),
        details={
            "histograms": {
                name: histogram(reference.columns[name], batch.columns[name])
                for name in charted[:_HISTOGRAMS]
            },
            "relations": {
                name: scatter(
                    *([side.columns[name], side.columns[other]] for side in (reference, batch))
                )
                for name, other in list(partners.items())[:_SCATTERS]
            },
            "nulls": {str(k): _null(scores.by_name[f"degree {k}"]) for k in degrees},
            "statistics": p_values,
            **witness_details(pool, telling, reference.n_rows),
            "encoder": encoder,
            **({} if region is None else {"region": region.details}),
        },
    )


def _standard_error(pool: Pool) -> float:
    """Of Cohen's h. With groups, as if each were a single row."""
    units, in_batch = pool.splits.units, pool.splits.in_batch
    return math.sqrt(
        sum(1 / np.count_nonzero(np.bincount(units[s])) for s in (in_batch, ~in_batch))
    )


def _null(values: NDArray[np.float64]) -> dict[str, Any]:
    top = float(values[1:].max()) or 1.0
    low = min(float(values[1:].min()), 0.99 * top)
    counts, edges = np.histogram(values[1:], 24, (low, top))
    return {"observed": float(values[0]), "edges": edges.tolist(), "counts": counts.tolist()}


def _level(settings: ComparisonSettings) -> float:
    return settings.alpha if isinstance(settings, MonitorSettings) else CLEAR


def _reach_notes(pool: Pool, n_statistics: int, settings: ComparisonSettings) -> list[str]:
    """Say so when no drift, however large, could reach the level."""
    level = _level(settings)
    notes = []
    floor = smallest_p_value(settings.aggregate, n_statistics, settings.n_permutations)
    if floor > level:
        notes.append(
            f"With {settings.n_permutations} permutations and aggregate={settings.aggregate!r} the "
            f"p-value cannot fall below {floor:.3g}, so it never reaches {level:g}. "
            "Raise n_permutations."
        )
    if pool.splits.log_count() < math.log(2 / level):
        units = "groups" if pool.splits.grouped else "rows"
        notes.append(f"There are too few {units} for any drift to reach a p-value of {level:g}.")
    return notes
