"""Delta tables, read by `deltalake`."""

from __future__ import annotations

import os
from collections.abc import Iterator, Mapping
from typing import Any

import pandas as pd
import pyarrow as pa
from deltalake import DeltaTable, QueryBuilder
from fsspec.asyn import sync

from rks_monitor.errors import InputError, quoted
from rks_monitor.readers.addresses import NULL_PARTITION, Location, explained
from rks_monitor.readers.columnar import as_frames, gathered
from rks_monitor.settings import ComparisonSettings
from rks_monitor.tables import names
from rks_monitor.tables.source import Source

# From the names that s3fs and its client give their options to those of deltalake.
_S3_OPTIONS = {
    "key": "aws_access_key_id",
    "username": "aws_access_key_id",
    "secret": "aws_secret_access_key",
    "password": "aws_secret_access_key",
    "token": "aws_session_token",
    "endpoint_url": "aws_endpoint_url",
    "region_name": "aws_region",
    "anon": "aws_skip_signature",
    "requester_pays": "aws_request_payer",
}


class DeltaSource(Source):
    """One version of a table, so that every pass reads the same rows whatever is written."""

    def __init__(
        self,
        table: DeltaTable,
        label: str,
        settings: ComparisonSettings,
        partition: Mapping[str, str] | None = None,
    ) -> None:
        super().__init__(label)
        self._table, self._settings = table, settings
        self._partition = partition or {}
        known = table.metadata().partition_columns
        if unknown := [key for key in self._partition if key not in known]:
            raise InputError(
                f"{label} names {quoted(unknown)}, but the Delta table is partitioned by "
                f"{quoted(known) or 'no column'}. Check the path."
            )

    @classmethod
    def at(
        cls,
        location: Location,
        root: str,
        partition: Mapping[str, str],
        settings: ComparisonSettings,
    ) -> DeltaSource:
        with explained(f"the Delta table {location.label}"):
            table = DeltaTable(location.url(root), storage_options=_options(location) or None)
        return cls(table, location.label, settings, partition)

    def frames(self) -> Iterator[pd.DataFrame]:
        with explained(self.label):
            # The library's query engine honours deletion vectors and renamed columns.
            query = QueryBuilder().register("rows", self._table)
            # Read in parallel, the rows would come in another order each time.
            query.execute("SET datafusion.execution.target_partitions = 1").read_all()
            reader = pa.RecordBatchReader.from_stream(query.execute(self._select()))
            names.check(reader.schema.names, self.label)
            tables = gathered(pa.Table.from_batches([batch]) for batch in reader)
            yield from as_frames(tables, reader.schema, self._settings)

    def _select(self) -> str:
        conditions = map(self._condition, self._partition)
        return f'SELECT * FROM "rows" WHERE {" AND ".join(conditions) or "true"}'

    def _condition(self, key: str) -> str:
        column, value = _quote(key, '"'), _quote(self._partition[key], "'")
        if self._partition[key] == NULL_PARTITION:
            return f"{column} IS NULL"
        kind = next(field.type.type for field in self._table.schema().fields if field.name == key)
        # The engine converts text to any other type by itself.
        return f"{column} = {f'CAST({value} AS BOOLEAN)' if kind == 'boolean' else value}"


def _quote(text: str, mark: str) -> str:
    return mark + text.replace(mark, 2 * mark) + mark


def _options(location: Location) -> dict[str, str]:
    # The file system's own options include those from fsspec's configuration, such as an endpoint.
    options: dict[str, Any] = {} if location.is_local else dict(location.system.storage_options)
    if "s3" in location.protocols:
        options |= options.pop("client_kwargs", None) or {}
        options = {_S3_OPTIONS.get(name, name): value for name, value in options.items()}
        if options.get("session") or options.get("profile"):
            given = {name: value for name, value in options.items() if value is not None}
            options = _of_session(location.system, has_keys="aws_access_key_id" in given) | given
        if options.get("aws_access_key_id") and "AWS_SESSION_TOKEN" in os.environ:
            # Or deltalake would send the worker's token with these keys.
            options["aws_session_token"] = options.get("aws_session_token") or ""
        if str(options.get("aws_endpoint_url")).startswith("http://"):
            options["aws_allow_http"] = True
    return {
        name: str(value).lower() if isinstance(value, bool) else value
        for name, value in options.items()
        if isinstance(value, str | bool)
    }


def _of_session(system: Any, *, has_keys: bool) -> dict[str, Any]:
    """What s3fs takes from a session or a profile. deltalake would use the worker's own."""

    async def current_keys() -> Any:
        credentials = await system.session.get_credentials()
        return credentials and await credentials.get_frozen_credentials()

    client = system.connect().meta
    options = {"aws_region": client.region_name.replace("aws-global", "us-east-1")}
    if not client.endpoint_url.endswith((".amazonaws.com", ".amazonaws.com.cn")):
        options["aws_endpoint_url"] = client.endpoint_url
    if not has_keys and not system.anon and (keys := sync(system.loop, current_keys)):
        options |= {
            "aws_access_key_id": keys.access_key,
            "aws_secret_access_key": keys.secret_key,
            "aws_session_token": keys.token,
        }
    return options
