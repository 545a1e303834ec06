"""Which class each column of probabilities belongs to."""

from __future__ import annotations

import numpy as np
import pandas as pd

from rks_monitor.impact.texts import Texts, as_numbers, as_texts, in_order
from rks_monitor.stats import Floats

# Of each class. The reference's rows come first, so a batch of wrong predictions has no say.
_ROWS = 200


def classes_of(names: list[str], probabilities: Floats, labels: Texts) -> tuple[str, ...] | None:
    """From the columns' names, or else as a model sorts its classes. None if neither shows it.

    `probabilities` has a column for each class, and its last rows go with the last `labels`.
    """
    known, numbered = in_order(labels), [str(at) for at in range(probabilities.shape[1])]
    named = list(as_texts(pd.Series([name.removeprefix("prediction_") for name in names])))
    if len(named) > 1 and named != numbered and set(known) <= set(named):
        return tuple(named)
    if set(known) <= set(numbered):
        known = numbered
    if len(known) != len(numbered):
        return None
    orders = _orders(known)
    n_rows = min(len(probabilities), len(labels))
    if len(orders) == 1 or not n_rows:
        return orders[0]
    rows = pd.DataFrame(probabilities[-n_rows:]).assign(label=labels[-n_rows:]).dropna()
    means = rows.groupby("label").head(_ROWS).groupby("label").mean()
    weighted = means.mul(rows["label"].value_counts(), axis=0)
    # The mean probability of the true class is highest in the order that a model really has.
    return max(orders, key=lambda order: np.trace(weighted.reindex(order).fillna(0).to_numpy()))


def _orders(classes: list[str]) -> list[tuple[str, ...]]:
    """A file does not show whether the model had 6 or "6", and as text "12" comes first.

    >>> _orders(["6", "12"])
    [('6', '12'), ('12', '6')]
    """
    orders = [classes, sorted(classes)]
    if np.isnan(as_numbers(np.array(classes, dtype=object))).any():
        # `as_texts` made numbers of these words, which the model sorted among the others.
        for spell in (str.lower, str.title, str.upper):
            words = {"0": spell("false"), "1": spell("true")}
            orders.append(
                sorted(classes, key={one: words.get(one, one) for one in classes}.__getitem__)
            )
    return list(dict.fromkeys(map(tuple, orders)))
