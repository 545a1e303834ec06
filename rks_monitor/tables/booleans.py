"""The words that writers have for true and false."""

from __future__ import annotations

from collections.abc import Iterable

# True first. The first three are what programs write for a boolean; the others are users' words.
_PAIRS = (("true", "false"), ("1", "0"), ("t", "f"), ("yes", "no"), ("y", "n"), ("on", "off"))
_WRITTEN = _PAIRS[:3]
# As spreadsheets save them in other languages.
_TRANSLATED = [("wahr", "falsch"), ("vrai", "faux"), ("waar", "onwaar"), ("истина", "ложь")]
_TRANSLATED += [(true, "falso") for true in ("verdadero", "verdadeiro", "vero")]


def truths(labels: Iterable[str | None]) -> dict[str, bool]:
    """What each label says, if all are words of one pair in any letter case; else nothing."""
    present = set(filter(None, labels))
    if len(present) <= 6:
        lower = {label.lower() for label in present}
        for true, false in (*_PAIRS, *_TRANSLATED):
            if lower <= {true, false}:
                return {label: label.lower() == true for label in present}
    return {}


def words_of(categories: Iterable[str]) -> tuple[str, ...]:
    """A reference's own words for true and false, such as Yes and No, if it has just those."""
    found = truths(categories)
    if found in ({"t": True}, {"f": False}):  # a flag that is rarely set, from Postgres
        return "t", "f"
    if sorted(found.values()) != [False, True]:
        return ()
    return tuple(sorted(found, key=lambda label: not found[label]))


def respelt(labels: list[str | None], words: tuple[str, ...]) -> list[str | None]:
    """With the reference's words for true and false, where the batch has another pair.

    Its own words in another letter case stay new categories, as they would be to a model.
    """
    found = truths(labels)
    own = tuple(word.lower() for word in words)
    if own in _PAIRS[:2]:
        found |= {"true": True, "1": True, "false": False, "0": False}
    elif own not in _WRITTEN and any(label.lower() in own for label in found):
        return labels
    return [words[not found[label]] if label in found else label for label in labels]
