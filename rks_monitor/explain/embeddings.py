"""What happened to a column of vectors."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import NDArray

from rks_monitor.explain import values
from rks_monitor.explain.descriptions import NOTHING, Finding, Scale, shares
from rks_monitor.explain.strength import discounted, share_evidence
from rks_monitor.formatting import number
from rks_monitor.tables.typed import Column

Matrix = NDArray[np.float64]


def lengths(column: Column) -> NDArray[np.float64]:
    """Each vector's Euclidean length, to four digits; NaN for a missing value."""
    found = np.linalg.norm(_finite(column.values), axis=1)
    unit = 10.0 ** np.floor(np.log10(np.maximum(found, 1e-100)) - 3)
    # Vectors that were scaled to one length must tie, though rounding leaves them a little apart.
    return np.where(column.missing(), np.nan, np.rint(found / unit) * unit)


def find(reference: Column, batch: Column) -> Finding:
    rows = len(reference.values), len(batch.values)
    old, new = (side.values[~side.missing()] for side in (reference, batch))
    broken = [int((~np.isfinite(side)).any(axis=1).sum()) for side in (old, new)]
    evidence = float(share_evidence(broken, (len(old), len(new))))
    holes = Finding(evidence, "gaps", f"vectors with NaN or infinity: {shares(broken, rows)}")
    length = values.compare(lengths(reference), lengths(batch), Scale())
    length = length._replace(summary=f"the vectors' length: {length.summary}")
    centre = _centre(_finite(old), _finite(new))
    # Scaling every vector moves their mean too, and the length is then the plainer account.
    is_scaled = length.evidence > 5 and (length.change == "pile" or length.is_factor)
    return max(holes, length, NOTHING if is_scaled else centre, key=lambda found: found.evidence)


def _centre(old: Matrix, new: Matrix) -> Finding:
    """A move of the mean vector, or of one element if that is all there is to it."""
    pool = np.concatenate([old, new])
    spread = pool.std(axis=0)
    varies = np.flatnonzero(spread > 0)
    if len(varies) == 0:
        return NOTHING
    means = old.mean(axis=0), new.mean(axis=0)
    noise = 1 / len(old) + 1 / len(new)
    difference = (means[1] - means[0])[varies] / spread[varies]
    scores = difference / math.sqrt(noise)
    top = int(np.abs(scores).argmax())
    single = discounted(float(scores[top]), len(varies))
    # The sum of squared scores is taken for a chi-square with as many degrees as the elements'
    # correlations leave, and its root for a normal score.
    some = ((pool - pool.mean(axis=0))[:, varies] / spread[varies])[:: max(len(pool) // 200, 1)]
    products = (some @ some.T)[np.triu_indices(len(some), 1)]
    degrees = len(varies) ** 2 / max(float(np.mean(products**2)), len(varies))
    together = math.sqrt(degrees) * (math.sqrt(float(np.mean(scores**2))) - 1) * math.sqrt(2)
    if single > together and scores[top] ** 2 > 0.5 * (scores @ scores - len(varies)):
        before, after = (mean[varies[top]] for mean in means)
        step = abs(after - before)
        figures = f"mean {number(before, step)} to {number(after, step)}"
        return Finding(single, "moved", f"element {varies[top]} moved: {figures}")
    distance = float(np.linalg.norm(means[1] - means[0]))
    radius = math.sqrt(float(old.var(axis=0).sum()))
    summary = (
        f"the mean vector moved by {number(distance)}; "
        f"reference vectors lie about {number(radius)} from their mean"
    )
    return Finding(max(single, together), "moved", summary)


def _finite(vectors: NDArray[np.floating]) -> Matrix:
    return np.where(np.isfinite(vectors), vectors, 0).astype(np.float64).clip(-1e100, 1e100)
