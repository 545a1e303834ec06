"""Lists and dicts from the text that spells them: JSON, or what Python and NumPy print."""

from __future__ import annotations

import json
import re
from typing import Any

from rks_monitor.tables import depth

OPENINGS = ("[", "{", "set()")

_TOKEN = re.compile(
    r"""'(?:[^'\\]|\\.)*+'|"(?:[^"\\]|\\.)*+"|[\w.+-]++\(?|\S""", re.DOTALL | re.ASCII
)
_WORDS = {"None": "null", "True": "true", "False": "false", "nan": "NaN"}
_WORDS |= {"inf": "Infinity", "-inf": "-Infinity"}
_ESCAPES = {"\\'": "'", '"': '\\"', "\\x": "\\u00"}
_WRAPPER = re.compile(r"(np\.\w+|array|Decimal|Timestamp)\(")


def parse(texts: list[str | None], name: str) -> list[Any] | None:
    """Each text's list or dict, or None if some text spells neither."""
    parsed: dict[str | None, Any] = {None: None}
    try:
        for text in texts:
            if text not in parsed:
                parsed[text] = _one(str(text))
    except ValueError:
        return None
    except RecursionError:
        raise depth.too_deep(f"Column {name!r}") from None
    depth.check_cells(parsed.values(), f"Column {name!r}")
    return [parsed[text] for text in texts]


def from_json(text: str) -> Any:
    """With "?" for half of a surrogate pair, which no file or page could hold."""
    value = json.loads(text)
    if "\\ud" in text or "\\uD" in text:
        return json.loads(json.dumps(value, ensure_ascii=False).encode(errors="replace"))
    return value


def _one(text: str) -> Any:
    if not text.startswith(OPENINGS):
        raise ValueError(text)
    try:
        return from_json(text)
    except json.JSONDecodeError:
        return from_json(_as_json(text))


def _as_json(text: str) -> str:
    """Respell what Python prints. Nothing is evaluated, and what is not understood stays so."""
    out = ["["]
    are_tuples: list[bool] = []  # for each open parenthesis
    for token in _with_lists_for_sets(_TOKEN.findall(_without_keywords(text))):
        if _WRAPPER.fullmatch(token):
            are_tuples.append(False)
            continue
        if token in ("(", "set("):
            are_tuples.append(True)
            token = "["
        elif token == ")" and are_tuples:
            if not are_tuples.pop():
                continue
            token = "]"
        if token == ":" and not out[-1].startswith('"'):
            out[-1] = json.dumps(out[-1])  # a key that is a number
        elif token in ("]", "}") and out[-1] == ",":
            out.pop()
        elif token not in (",", ":", "]", "}") and out[-1] not in (",", ":", "[", "{"):
            out.append(",")  # NumPy prints none
        out.append(_respelt(token))
    return "".join(out[1:])


def _with_lists_for_sets(tokens: list[str]) -> list[str]:
    """A set is a pair of braces with no colon of its own."""
    starts: list[int | None] = []  # for each open brace; None once it is known to open a dict
    for at, token in enumerate(tokens):
        if token == "{":
            starts.append(at)
        elif token == ":" and starts:
            starts[-1] = None
        elif token == "}" and starts:
            start = starts.pop()
            if start is not None and at > start + 1:
                tokens[start], tokens[at] = "[", "]"
    return tokens


def _without_keywords(text: str) -> str:
    return re.sub(r",\s+(?:dtype|tz)=[^()]{1,60}\)", ")", text)


def _respelt(token: str) -> str:
    if len(token) > 1 and token[0] in "'\"":
        inner = re.sub(r'\\.|"', lambda found: _ESCAPES.get(found[0], found[0]), token[1:-1])
        return f'"{inner}"'
    if token.endswith("."):
        return f"{token}0"
    return _WORDS.get(token, token)
