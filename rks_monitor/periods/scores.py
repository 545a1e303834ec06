"""How far each period's measures lie from the other periods', in units of the usual swing."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from rks_monitor.periods.measures import (
    Mask,
    Measures,
    flat_columns,
    join,
    measure,
    median,
    row_counts,
)
from rks_monitor.periods.profile import Floats, Layout, Profile

# N periods, K measures, C columns; the new period is the last


@dataclass(frozen=True)
class Roles:
    """What each period is to the calibration, as (N,) arrays."""

    quiet: Mask  # not alarmed; true of the new period
    seasons: NDArray[np.intp]
    eras: NDArray[np.intp]  # how many accepted batches lie at or before it

    def take(self, periods: NDArray[np.intp]) -> Roles:
        return Roles(self.quiet[periods], self.seasons[periods], self.eras[periods])


@dataclass(frozen=True)
class Scores:
    """`z` is (N, K), never negative, and 0 where a measure is unknown."""

    z: Floats
    owners: NDArray[np.intp]
    kinds: NDArray[np.str_]
    flat: Mask  # (C,)
    gappy: Mask  # (C,) whether a column has gaps in any period


def score(
    profiles: list[Profile],
    counts: Floats,
    layout: Layout,
    roles: Roles,
    accepted: Mask,
    counted: Sequence[Measures] = (),
) -> Scores:
    """Score every period alike. `counts` is NaN where a period's size is not to be judged.

    The columns in `accepted`, which has one more entry for the size, are judged in their era.
    """
    periods = Profile.stack(profiles)

    def measured(basis: Mask) -> Measures:
        return join(
            [measure(periods, layout, roles.quiet, basis), *counted, row_counts(counts, layout)]
        )

    measures = measured(roles.quiet)
    deviations, noise = _deviations(measures, roles.seasons, roles.quiet)
    renewed = accepted[measures.owners].any(axis=0)
    for era in np.unique(roles.eras[roles.quiet]) if renewed.any() else ():
        inside = roles.eras == era
        own = _deviations(measured(inside & roles.quiet), roles.eras, roles.quiet)
        if inside[-1] and (inside & roles.quiet).sum() == 2:
            # The accepted period would mirror the new one, and so be the yardstick of its fault.
            own[0][:-1][(inside & roles.quiet)[:-1]] = np.nan
        where = inside[:, None] & renewed
        deviations, noise = np.where(where, own[0], deviations), np.where(where, own[1], noise)
    z = np.nan_to_num(np.abs(deviations) / np.fmax(_swing(deviations, roles.quiet), noise))
    z[deviations[:, -1] > 0, -1] = 0  # more rows than usual are no fault
    flat = flat_columns(periods, layout, roles.quiet)
    gappy = np.asarray((periods.gaps[..., 0] > 0).any(axis=0))
    return Scores(z, measures.owners, measures.kinds, flat, gappy)


def _deviations(measures: Measures, groups: NDArray[np.intp], quiet: Mask) -> tuple[Floats, Floats]:
    """Each value less the median of its group, and the noise that sampling alone would give."""
    deviations = np.full(measures.values.shape, np.nan)
    for group in np.unique(groups):
        inside = groups == group
        usual = measures.values[inside & quiet]
        if len(usual) > 1:
            # Each of two periods lies only half their distance from their median.
            stretch = np.sqrt(2) if len(usual) == 2 else 1
            deviations[inside] = (measures.values[inside] - median(usual)) * stretch
    typical = np.maximum(median(measures.rows[quiet]), 1)
    # A small period is shrunk as if all its swing were sampling noise, which errs towards quiet.
    deviations *= np.sqrt(np.clip(measures.rows / typical, 0, 1))
    return deviations, measures.noise / np.sqrt(typical)


def _swing(deviations: Floats, quiet: Mask) -> Floats:
    """For each period, the root mean square of the others' deviations."""
    known = ~np.isnan(deviations)
    sizes = np.abs(np.nan_to_num(deviations))
    # Kept whole, a lasting fault would soon be its own yardstick.
    sizes[~quiet] = np.minimum(sizes[~quiet], sizes[:-1][quiet[:-1]].max(axis=0, initial=0))
    others = known.sum(axis=0) - 1
    squares = sizes**2
    swing = np.sqrt(np.maximum(squares.sum(axis=0) - squares, 0) / np.maximum(others, 1))
    return np.where(2 * others >= len(sizes) - 1, swing, np.inf)
