"""Running a `Query` through SQLAlchemy, with errors that hold no password."""

from __future__ import annotations

import os
import re
from collections.abc import Generator, Iterator
from contextlib import ExitStack
from importlib.util import find_spec
from typing import Any
from urllib.parse import quote, quote_plus

import pyarrow as pa
import sqlalchemy as sa
from sqlalchemy.engine import URL, make_url

from rks_monitor.errors import InputError, RKSError
from rks_monitor.readers.cursors import allow_endless_times, cursor_tables
from rks_monitor.readers.query import TOKEN, Query

_IN_FILES = ("sqlite", "duckdb")
_EXTRAS = {"postgresql": "postgres", "duckdb": "duckdb"}
_SECRET = re.compile(r"(?i)pass|pwd|secret|token|key|credential|odbc_connect")
_LONGEST_COMPLAINT = 400


def query_tables(query: Query, *, brief: bool = False) -> Generator[pa.Table, None, None]:
    """The query's rows, a piece at a time. The connection closes without a commit.

    If `brief`, an error leaves out the driver's details, which may hold rows.
    """
    url = _url(query.connection)
    where = _place(url)
    failure, remedy = f"Cannot connect to {where}", "Check the address, the user and the password."
    try:
        with ExitStack() as stack:
            engine = sa.create_engine(url, poolclass=sa.pool.NullPool, hide_parameters=True)
            stack.callback(engine.dispose)
            connection = stack.enter_context(engine.connect())
            failure, remedy = f"The query failed on {where}", "Correct it, or run it again."
            allow_endless_times(connection.connection.driver_connection)
            n_rows = 0
            for table in _executed(connection, query):
                yield table
                n_rows += len(table)
                failure = f"The query on {where} broke off after {n_rows:,} rows"
                remedy = "None of them was used. Run it again."
        return
    except (RKSError, MemoryError):
        raise
    except (ImportError, sa.exc.NoSuchModuleError) as error:
        message = f"There is no driver for {url.drivername} ({error}). {_how_to_install(url)}"
    except Exception as error:  # each driver has exceptions of its own
        message = f"{failure}: {_complaint(error, url, brief)}. {remedy}"
    # Out here, the driver's own error is not chained to ours, and so is in no traceback.
    raise InputError(message)


def _executed(connection: Any, query: Query) -> Iterator[pa.Table]:
    """Left to themselves, most drivers fetch all the rows before they give the first."""
    values = {name: _plain(value) for name, value in (query.parameters or {}).items()}
    connection.begin()  # or SQLAlchemy 1.4 and DuckDB would commit a statement that writes
    if connection.dialect.name != "duckdb":
        streaming = connection.execution_options(stream_results=True)
        result = streaming.execute(*_bound(query.sql, values))
        names = list(result.keys()) if result.returns_rows else []
        return cursor_tables(names, result.cursor, result.fetchmany)
    # DuckDB streams only from a relation, which SQLAlchemy does not make.
    sql, in_order = _by_position(query.sql, values)
    relation = connection.connection.driver_connection.sql(sql, params=in_order)
    names = [] if relation is None else relation.columns
    return cursor_tables(names, relation, lambda n_rows: relation.fetchmany(n_rows))


def _url(connection: Any) -> URL:
    try:
        url = make_url(connection.strip() if isinstance(connection, str) else connection)
    except (sa.exc.ArgumentError, ValueError):
        url = None
    # After an @ in a password, the rest of it would be taken for the host, and shown as such.
    has_stray = isinstance(connection, str) and re.match(r"[^/]*//[^:/]*:[^@]*@[^=]*@", connection)
    if url is None or has_stray:
        raise InputError(
            "The connection is not a database's URL. Write one such as sqlite:///warehouse.db or "
            "postgresql://user:password@host/database, with %40 for an @ in the password."
        )
    if url.drivername in ("postgres", "postgresql"):
        # Which driver SQLAlchemy expects depends on its version, and 1.4 knows only the older.
        has_newer = find_spec("psycopg") and not sa.__version__.startswith("1.")
        return url.set(drivername=f"postgresql+{'psycopg' if has_newer else 'psycopg2'}")
    path = url.database or ""
    if url.get_backend_name() in _IN_FILES and not re.match(r"$|:memory:|\w{2,}:", path):
        if not os.path.isfile(os.path.expanduser(path)):  # the driver would make an empty one
            raise InputError(
                f"There is no database {path}. Check the path: three slashes begin a relative "
                "one, and four an absolute one."
            )
        return url.set(database=os.path.expanduser(path))
    return url


def _place(url: URL) -> str:
    """Enough to tell which database it is, without the user or any option."""
    port = f":{url.port}" if url.port else ""
    database = re.split(r"[?;]", url.database or "")[0]
    return f"{url.get_backend_name()}://{url.host or ''}{port}/{database}"


def _bound(sql: str, values: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
    """The statement and its values. SQLAlchemy alone would find placeholders inside quotes."""
    lists: dict[str, list[Any]] = {}

    def respelt(token: re.Match[str]) -> str:
        name = token["name"]
        if not name:
            return token[0].replace(":", "\\:")
        if not token["list"]:
            return f"{token[0]} "  # or it would miss the one in :day::date
        lists[f"{name}__list"] = _listed(values[name])
        return f"{token['list']} :{name}__list "

    statement = sa.text(TOKEN.sub(respelt, sql))
    expanding: list[Any] = [sa.bindparam(name, expanding=True) for name in lists]
    return statement.bindparams(*expanding), values | lists


def _by_position(sql: str, values: dict[str, Any]) -> tuple[str, list[Any]]:
    """With a ? for each value."""
    in_order: list[Any] = []

    def respelt(token: re.Match[str]) -> str:
        if not token["name"]:
            return token[0]
        own = _listed(values[token["name"]]) if token["list"] else [values[token["name"]]]
        in_order.extend(own)
        marks = ", ".join("?" * len(own)) or "SELECT NULL WHERE false"
        return f"{token['list']} ({marks})" if token["list"] else marks

    return TOKEN.sub(respelt, sql), in_order


def _listed(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]


def _plain(value: Any) -> Any:
    """Drivers know Python's own types. SQLite would bind a NumPy integer as bytes."""
    if getattr(getattr(value, "dtype", None), "kind", None) == "M" and hasattr(value, "astype"):
        value = value.astype("M8[us]")
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, list | tuple | set | frozenset):
        return [_plain(item) for item in value]
    return value.to_pydatetime() if hasattr(value, "to_pydatetime") else value


def _complaint(error: Exception, url: URL, brief: bool) -> str:
    """The driver's own words, on one line."""
    cause = getattr(error, "orig", None) or error
    text = str(cause) or type(cause).__name__
    secrets = [str(url.password or "")]
    for key, value in url.query.items():
        if _SECRET.search(key):
            secrets += [value] if isinstance(value, str) else value
    secrets += re.findall(r"(?i)(?:pwd|password)=\{?([^;}]+)", " ".join(secrets))
    spellings = {spelt for one in secrets for spelt in (one, quote(one, ""), quote_plus(one))}
    for secret in sorted(filter(None, spellings), key=len, reverse=True):
        text = text.replace(secret, "***")
    text = text.strip().partition("\n")[0] if brief else text
    return " ".join(text.split())[:_LONGEST_COMPLAINT].rstrip(".^ ")


def _how_to_install(url: URL) -> str:
    extra = _EXTRAS.get(url.get_backend_name())
    if extra and url.drivername.partition("+")[2] in ("", "psycopg", "psycopg2"):
        return f"Install it, or rks-monitor with the extra `{extra}`."
    return "Install the database's SQLAlchemy dialect and its driver, or correct the URL's start."
