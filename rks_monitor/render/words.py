"""Numbers and users' text, as they are written for a reader."""

from __future__ import annotations

import re

# Control characters drive a terminal, line separators forge a line of a log, the bidirectional
# overrides reorder what follows them, and a lone surrogate cannot be encoded.
_UNPRINTABLE = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff\ufffe\uffff]")


def printable(value: object, most: int | None = None) -> str:
    r"""Spell out the characters that would act rather than show, and keep `most` at most.

    >>> print(printable("größe\x1b[2J\n"))
    größe\x1b[2J\n
    """
    text = str(value)
    if most is not None and len(text) > most:
        # Long names often differ only at the end.
        tail = most // 4
        text = f"{text[: most - tail - 1]}…{text[len(text) - tail :]}"
    return _UNPRINTABLE.sub(lambda match: match[0].encode("unicode_escape").decode(), text)


def p_value(value: float | None) -> str:
    """Two significant figures.

    >>> [p_value(p) for p in (None, 1.0, 0.4321, 0.00826, 3e-12)]
    ['n/a', '1', '0.43', '0.0083', '3e-12']
    """
    return "n/a" if value is None else f"{value:.2g}"


def share(value: float) -> str:
    """A percentage that rounds neither a few rows to none nor most rows to all.

    >>> [share(s) for s in (0, 0.00004, 0.0213, 0.5, 0.9996, 1)]
    ['0%', '0.004%', '2.1%', '50%', '99.96%', '100%']
    """
    if 0.99 < value < 1:
        return f"{100 - float(f'{100 * (1 - value):.1g}'):.10g}%"
    return f"{float(f'{100 * value:.2g}'):.10g}%"


def counted(count: int, noun: str, plural: str | None = None) -> str:
    return f"{count:,} {noun if count == 1 else plural or noun + 's'}"
