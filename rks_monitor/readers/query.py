"""`Query`: a table that a database gives. Nothing here loads a driver, SQLAlchemy or pandas."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass
from typing import Any

from rks_monitor.errors import InputError, quoted

# Text, quoted names and comments, in which nothing is a placeholder.
QUOTED = (
    r"(?<!\w)[eE]'(?:[^'\\]|\\.)*+'|'[^']*+'|\"[^\"]*+\"|`[^`]*+`|--[^\n]*+|/\*.*?\*/"
    r"|\$(?P<tag>(?:[A-Za-z_]\w*)?)\$.*?\$(?P=tag)\$"
)
# Any other colon belongs to a cast, a slice or a struct.
TOKEN = re.compile(
    rf"{QUOTED}|(?:(?P<list>\b(?i:in)\s*)(?P<bracket>\(\s*)?)?"
    r"(?<![:\w'\"\])\\]):(?P<name>[A-Za-z_]\w*)(?(bracket)\s*\))|:",
    re.DOTALL,
)


@dataclass(frozen=True, repr=False, eq=False)
class Query:
    """The rows of an SQL query. It is accepted wherever a table is.

    Parameters
    ----------
    sql : str
        One statement that returns rows, with ``:name`` for each parameter.
    connection : str
        An SQLAlchemy URL, such as ``postgresql://user:password@host/database``,
        ``sqlite:///warehouse.db`` or ``duckdb:///warehouse.duckdb``.
    parameters : dict, optional
        The values that the driver binds. ``city IN :cities``, or ``IN (:cities)``, takes a list.

    Notes
    -----
    The query runs once in each call that is given it. Its rows wait in a temporary file, so
    they need not fit in memory. Nothing is committed.

    Examples
    --------
    >>> sql = "SELECT fare, miles FROM rides WHERE day = :day"
    >>> Query(sql, "postgresql://ann:secret@db/shop", parameters={"day": "2024-06-01"})
    Query('SELECT fare, miles FROM rides WHERE day = :day', 'postgresql://...')
    """

    sql: str
    connection: str
    _: KW_ONLY
    parameters: Mapping[str, Any] | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.sql, str) or not self.sql.strip():
            raise InputError("A query's `sql` should be text, such as 'SELECT * FROM orders'.")
        if re.match(r"\s*[\w+]+://", self.sql):
            raise InputError("A query's `sql` is a URL. Give the SQL first, then the connection.")
        if not isinstance(self.connection, str) and not hasattr(self.connection, "drivername"):
            raise InputError(
                f"A query's `connection` is a {type(self.connection).__name__}. Give a URL, such "
                "as postgresql://user@host/database. An SQLAlchemy engine has its own in `url`."
            )
        if not isinstance(self.parameters, Mapping | None):
            raise InputError("A query's `parameters` should be a dict, with a key for each :name.")
        wanted, given = placeholders(self.sql), list(self.parameters or ())
        if absent := [name for name in wanted if name not in given]:
            raise InputError(
                f"The query has no value for the parameter {quoted(absent)}. Give one."
            )
        # Were it ignored, a query that forgot its filter would check the wrong rows.
        if spare := [name for name in given if name not in wanted]:
            raise InputError(
                f"The query does not use the parameter {quoted(spare)}. "
                f"Write :{spare[0]} where its value belongs, without quotes."
            )

    def __repr__(self) -> str:
        scheme = re.match(r"[\w+]+://|", str(self.connection))
        return f"Query({self.sql!r}, '{scheme and scheme[0]}...')"


def placeholders(sql: str) -> list[str]:
    """The names of a statement's parameters.

    >>> placeholders("SELECT a::text, ' :no' FROM t WHERE day = :day::date AND b IN :some")
    ['day', 'some']
    """
    return list(dict.fromkeys(token["name"] for token in TOKEN.finditer(sql) if token["name"]))


def how_to_query(url: str) -> str:
    """The remedy for a database that was given in place of a table."""
    return (
        f'Query it with --sql "SELECT * FROM name" --connection {url}, '
        "or in Python with `rks_monitor.Query`."
    )
