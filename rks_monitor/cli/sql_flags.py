"""A command's tables, each given as a path or with --sql."""

from __future__ import annotations

import argparse
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from rks_monitor.errors import InputError, quoted
from rks_monitor.readers.query import Query, placeholders

_LOGIN = re.compile(r"(?<=://).*@|(?<=[?&;])\S*=\S*")


class _AddTable(argparse.Action):
    """Keeps paths and queries in the order in which they were written."""

    def __call__(self, parser: Any, namespace: Any, value: Any, flag: str | None = None) -> None:
        namespace.tables = [*namespace.tables, (flag is not None, value)]


def add_tables(parser: argparse.ArgumentParser, operands: Mapping[str, str]) -> None:
    """`operands` has each table's name and its help."""
    parser.set_defaults(tables=[], operands=list(operands))
    for name, help_text in operands.items():
        operand = parser.add_argument(name, metavar=name.upper(), action=_AddTable, help=help_text)
        operand.required = False  # with nargs="?", a flag between two paths would lose the second
    add = parser.add_argument_group("a table from a database").add_argument
    add(
        "--sql",
        action=_AddTable,
        metavar="QUERY",
        help="In place of a table: a SELECT statement, or a .sql file that holds one.",
    )
    add(
        "--connection",
        action="append",
        default=[],
        metavar="URL",
        help="An SQLAlchemy URL, such as sqlite:///warehouse.db. '${NAME}' reads a variable.",
    )
    add(
        "--parameter",
        action="append",
        default=[],
        metavar="NAME=VALUE",
        help="The value of :NAME in the query. Repeat a name for the list of IN :NAME.",
    )


def set_tables(arguments: argparse.Namespace) -> None:
    """Put each path, or its `Query`, under the name of its operand."""
    operands, tables = arguments.operands, arguments.tables
    statements = [_statement(text) for is_sql, text in tables if is_sql]
    if len(tables) < len(operands):
        absent = ", ".join(name.upper() for name in operands[len(tables) :])
        arguments.parser.error(f"the following arguments are required: {absent} (or --sql)")
    if len(tables) > len(operands):
        wanted = " and ".join(name.upper() for name in operands)
        raise InputError(f"There are too many tables. Give {wanted} as a path or with --sql.")
    if not statements and (arguments.connection or arguments.parameter):
        raise InputError("--connection and --parameter need --sql, in place of a table's path.")
    queries = iter(_queries(statements, arguments) if statements else ())
    for name, (is_sql, text) in zip(operands, tables, strict=True):
        setattr(arguments, name, next(queries) if is_sql else text)


def as_written(arguments: argparse.Namespace) -> list[str]:
    """The words that give the same tables again, without a password."""
    words = [word for is_sql, text in arguments.tables for word in ["--sql"] * is_sql + [text]]
    for url in arguments.connection:
        words += ["--connection", "${DATABASE_URL}" if _has_secret(url) else url]
    return words + [word for pair in arguments.parameter for word in ("--parameter", pair)]


def without_logins(text: str) -> str:
    """A message that repeats the command's words may hold a URL."""
    return _LOGIN.sub("***", text)


def _has_secret(url: str) -> bool:
    """A user's name is none, and neither is a variable's."""
    return bool(_LOGIN.search(re.sub(r"(?<=://)\w+(:\$\{\w+\})?@", "", url)))


def _queries(statements: list[str], arguments: argparse.Namespace) -> list[Query]:
    from rks_monitor.config import with_variables

    urls = with_variables(arguments.connection, "--connection")
    if len(urls) not in (1, len(statements)):
        raise InputError(
            "--sql needs --connection, such as sqlite:///warehouse.db: one for all the queries, "
            "or one for each."
        )
    values = _parameters(arguments.parameter)
    wanted = [placeholders(sql) for sql in statements]
    spare = {name for name in values if not any(name in names for names in wanted)}
    return [
        Query(sql, url, parameters={n: values[n] for n in values if n in names or n in spare})
        for sql, names, url in zip(statements, wanted, urls * len(statements), strict=False)
    ]


def _parameters(pairs: list[str]) -> dict[str, Any]:
    """Values stay text, which the database converts as it does a quoted value."""
    found: dict[str, list[str]] = {}
    for pair in pairs:
        name, equals, value = pair.partition("=")
        if not equals:
            raise InputError(f"--parameter {quoted([pair])} has no value. Write NAME=VALUE.")
        found.setdefault(name.strip().removeprefix(":"), []).append(value)
    return {name: values if len(values) > 1 else values[0] for name, values in found.items()}


def _statement(text: str) -> str:
    if not text.lower().endswith(".sql") or re.match(r"(?is)\s*(select|with)\s", text):
        return text
    try:
        data = Path(text).expanduser().read_bytes()
        return data.decode("utf-16" if data[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
    except OSError as error:
        raise InputError(f"Cannot read {text}: {error.strerror}. Check the path.") from None
    except UnicodeError:
        raise InputError(f"{text} is not in UTF-8. Save it so.") from None
