"""Delta and Iceberg tables give the rows that their own libraries give."""

import datetime as dt
import json
import re
import shutil
import threading
from decimal import Decimal

import fsspec
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from deltalake import DeltaTable, write_deltalake
from moto.server import DomainDispatcherApplication, ThreadedMotoServer, create_backend_app
from pyiceberg.catalog.sql import SqlCatalog
from pyiceberg.transforms import IdentityTransform, MonthTransform
from werkzeug.serving import make_server

from rks_monitor import InputError, Monitor
from rks_monitor.readers import columnar, lakes
from rks_monitor.readers.opening import open_table, options_for
from rks_monitor.settings import ComparisonSettings

DAYS = ["a", "it's a/b", None]


def rows(start, days=DAYS, n=60):
    numbers = np.arange(start, start + n)
    return pa.table(
        {
            "n": numbers,
            "day": pa.array([days[at % len(days)] for at in range(n)], pa.string()),
            "on": [dt.date(2024, 1 + number % 2, 1) for number in numbers],
            "user": [{"age": int(number % 50)} for number in numbers],
        }
    )


def opened(table, **options):
    return open_table(table, ComparisonSettings(), label="the table", **options)


def in_order(table, **options):
    frame = opened(table, **options).frame()
    return frame.sort_values("n").astype(object).where(frame.notna(), None).to_dict("list")


@pytest.fixture
def delta(tmp_path):
    path = tmp_path / "delta"
    write_deltalake(path, rows(0), partition_by=["day"])
    write_deltalake(path, rows(100), mode="overwrite")
    write_deltalake(path, rows(200), mode="append")
    write_deltalake(path, rows(300, ["a"]), mode="overwrite", predicate="day = 'a'")
    DeltaTable(path).delete("n % 7 = 0")
    return path


@pytest.fixture
def iceberg(tmp_path):
    catalog = SqlCatalog("test", uri="sqlite:///:memory:", warehouse=f"file://{tmp_path}")
    catalog.create_namespace("db")
    table = catalog.create_table("db.rows", rows(0).schema)
    with table.update_spec() as update:
        update.add_identity("day")
        update.add_field("on", MonthTransform(), "on_month")
    table.append(rows(0))
    table.overwrite(rows(100))
    table.append(rows(200))
    table.overwrite(rows(300, ["a"]), overwrite_filter="day = 'a'")
    table.delete("n >= 210 and n < 230")
    return table


def test_a_delta_table_gives_its_current_rows(delta):
    expected = in_order(DeltaTable(delta).to_pyarrow_dataset().to_table())
    assert min(expected["n"]) == 101
    assert in_order(delta) == in_order(DeltaTable(delta)) == expected
    assert in_order(DeltaTable(delta, version=0)) == in_order(rows(0))
    assert opened(delta).frame().equals(opened(delta).frame())


def test_a_delta_partition_gives_its_current_rows(delta):
    table = DeltaTable(delta).to_pyarrow_dataset().to_table()
    found = [in_order(folder) for folder in delta.glob("day=*")]
    for day in DAYS:
        assert in_order(table.filter([cell == day for cell in table["day"].to_pylist()])) in found
    with pytest.raises(InputError, match="partitioned by 'day'"):
        opened(delta / "month=1")


def test_rows_that_a_deletion_vector_marks_are_not_read(tmp_path):
    write_deltalake(tmp_path, rows(0), configuration={"delta.enableDeletionVectors": "true"})
    # deltalake reads deletion vectors but writes none, so one is put in the log by hand.
    (log,) = (tmp_path / "_delta_log").glob("*.json")
    actions = [json.loads(line) for line in log.read_text().splitlines()]
    next(action for action in actions if "add" in action)["add"]["deletionVector"] = {
        "storageType": "i",
        "pathOrInlineDv": "^Bg9^0rr910000000000iXQKl0rr91000f55c8Xg0@@D72lkbi5=-{L",
        "sizeInBytes": 44,
        "cardinality": 6,
    }
    log.write_text("\n".join(map(json.dumps, actions)))
    assert set(range(60)) - set(in_order(tmp_path)["n"]) == {3, 4, 7, 11, 18, 29}


def test_an_iceberg_table_gives_its_current_rows(iceberg):
    expected = in_order(iceberg.scan().to_arrow())
    assert min(expected["n"]) == 101
    for table in (iceberg.location(), iceberg.metadata_location, iceberg):
        assert in_order(table) == expected
    for scan in (iceberg.scan("n > 320", ("n", "day")), iceberg.scan(limit=25)):
        assert in_order(scan) == in_order(scan.to_arrow())


@pytest.mark.parametrize(
    ("folder", "condition"),
    [
        ("day=a", "day = 'a'"),
        ("day=null", "day is null"),
        ("day=a/on_month=2024-02", "day = 'a' and on = '2024-02-01'"),
    ],
)
def test_an_iceberg_partition_gives_its_current_rows(folder, condition, iceberg):
    expected = in_order(iceberg.scan(condition).to_arrow())
    assert expected["n"]
    assert in_order(f"{iceberg.location()}/data/{folder}") == expected


@pytest.mark.parametrize("folder", ["day=never", "day=A", "day=it%27s+a%2Fc"])
def test_a_partition_that_has_not_arrived_is_an_error_as_a_folder_is(delta, iceberg, folder):
    for root in (delta, f"{iceberg.location()}/data"):
        with pytest.raises(InputError, match=f"no rows in the partition .*{re.escape(folder)}"):
            opened(f"{root}/{folder}")


@pytest.mark.parametrize("folder", ["on_month=2024-2", "day=a/on_month=2024-03", "n=215"])
def test_so_is_one_that_is_derived_from_a_column_or_misspelt(iceberg, folder):
    with pytest.raises(InputError, match="no rows in the partition"):
        opened(f"{iceberg.location()}/data/{folder}")


def test_a_table_whose_rows_were_all_deleted_is_empty(delta, iceberg):
    DeltaTable(delta).delete()
    iceberg.delete()
    assert [len(opened(table).frame()) for table in (delta, iceberg.location())] == [0, 0]


def new_iceberg(folder, days, field="day", **properties):
    catalog = SqlCatalog("test", uri="sqlite:///:memory:", warehouse=f"file://{folder}")
    catalog.create_namespace("db")
    table = catalog.create_table("db.rows", rows(0).schema, properties=properties)
    with table.update_spec() as update:
        update.add_field("day", IdentityTransform(), field)
    table.append(rows(0, days))
    return folder / "db" / "rows"


@pytest.mark.parametrize("field", ["day", "the day"])
def test_each_folder_that_iceberg_writes_gives_its_own_rows(tmp_path, field):
    days = ["New York", "New+York", "C++", "50% & more", "Zürich"]
    data = new_iceberg(tmp_path, days, field) / "data"
    found = [in_order(folder)["day"] for folder in data.iterdir()]
    assert sorted(found) == sorted([day] * 12 for day in days)
    for as_typed in ("New York", "C++"):
        assert in_order(data / f"{field}={as_typed}")["day"] == [as_typed] * 12


NOON = dt.datetime(2024, 6, 1, 12)
KEYS = {
    "boolean": [True, False],
    "integer": [-7, 2**53 + 1, 2**53],
    "float": [0.5, 2.0],
    "float32": pa.array([0.1, 2.0, None], pa.float32()),
    "decimal": [Decimal("1.50"), Decimal("20.00")],
    "date": [NOON.date(), dt.date(1969, 1, 2)],
    "time": [NOON, NOON.replace(microsecond=5)],
    "instant": [NOON.replace(tzinfo=dt.UTC), NOON.replace(hour=0, tzinfo=dt.UTC)],
}


@pytest.mark.parametrize("kind", KEYS)
@pytest.mark.parametrize("lake", ["delta", "iceberg"])
def test_a_partition_of_any_type_gives_its_own_rows(tmp_path, lake, kind):
    keys = KEYS[kind] if kind == "float32" else [*KEYS[kind], None]
    table = pa.table({"key": keys, "n": range(len(keys))})
    if lake == "delta":
        write_deltalake(tmp_path, table, partition_by="key")
    else:
        catalog = SqlCatalog("test", uri="sqlite:///:memory:", warehouse=f"file://{tmp_path}")
        catalog.create_namespace("db")
        written = catalog.create_table("db.rows", table.schema)
        with written.update_spec() as update:
            update.add_identity("key")
        written.append(table)
    found = [opened(folder).frame()["n"].tolist() for folder in tmp_path.rglob("key=*")]
    assert sorted(found) == [[n] for n in range(len(keys))]


def test_an_iceberg_table_that_was_moved_is_read_where_it_is(iceberg, tmp_path):
    expected = [in_order(iceberg.scan(which).to_arrow()) for which in ("true", "day = 'a'")]
    moved = shutil.move(iceberg.location().removeprefix("file://"), tmp_path / "else where")
    metadata = moved / "metadata" / iceberg.metadata_location.rpartition("/")[2]
    assert [in_order(moved), in_order(moved / "data/day=a")] == expected
    assert in_order(metadata) == expected[0]
    shutil.rmtree(moved / "data")
    with pytest.raises(InputError, match=r"lacks its file .*\.parquet"):
        in_order(moved)


def test_a_folder_with_a_random_name_in_such_a_table_is_not_read_as_plain_files(tmp_path, write):
    mapped = tmp_path / "mapped"
    write_deltalake(mapped, rows(0), configuration={"delta.columnMapping.mode": "name"})
    hashed = new_iceberg(tmp_path, ["a"], **{"write.object-storage.enabled": "true"})
    write("", "hudi/2024/06/.hoodie_partition_metadata")
    write("a\n1\n", "hudi/2024/06/1.csv")
    files = [next(mapped.glob("*/*.parquet")), next(hashed.rglob("*.parquet"))]
    folders = [files[0].parent, files[1].parent, files[1].parents[2], tmp_path / "hudi/2024"]
    for location in (*folders, *(file.parent / "*.parquet" for file in files)):
        with pytest.raises(InputError, match="rows that were deleted"):
            opened(location)
    write("n\n1\n", "mapped/notes/1.csv")
    assert in_order(mapped / "notes") == {"n": [1]}


def test_iceberg_columns_are_followed_through_changes_of_schema(iceberg):
    with iceberg.update_schema() as update:
        update.rename_column("user", "buyer")
    iceberg.append(rows(400).rename_columns(["n", "day", "on", "buyer"]))
    assert in_order(iceberg.location()) == in_order(iceberg.scan().to_arrow())


def test_two_newest_metadata_files_are_not_guessed_between(iceberg):
    path = iceberg.metadata_location.removeprefix("file://")
    shutil.copy(path, path.replace(".metadata", "0.metadata"))
    with pytest.raises(InputError, match="which metadata file"):
        opened(iceberg.location())


def test_every_pass_reads_the_version_that_was_opened(delta, iceberg):
    sources = [opened(delta), opened(iceberg.location())]
    before = [source.frame() for source in sources]
    write_deltalake(delta, rows(900), mode="append")
    iceberg.append(rows(900))
    assert all(source.frame().equals(frame) for source, frame in zip(sources, before, strict=True))


def test_large_tables_come_in_pieces(delta, iceberg, monkeypatch):
    monkeypatch.setattr(columnar, "PIECE_CELLS", 4000)
    large = rows(1000, ["a"], 40_000)
    write_deltalake(delta, large, mode="append")
    iceberg.append(large)
    for table in (delta, iceberg.location()):
        assert max(map(len, opened(table).frames())) < 10_000


def test_files_of_such_tables_are_never_read_as_plain_files(delta, iceberg, tmp_path, monkeypatch):
    folder = iceberg.location()
    for location in (tmp_path, f"{delta}/day=a/*.parquet", f"{folder}/data/*/*/*", f"{folder}/*"):
        with pytest.raises(InputError, match="rows that were deleted"):
            opened(location)
    monkeypatch.setattr(lakes, "find_spec", lambda name: None)
    for location, extra in ((delta / "day=a", "delta"), (folder, "iceberg")):
        with pytest.raises(InputError, match=rf"install 'rks-monitor\[{extra}\]'"):
            opened(location)


def test_a_partition_of_a_hudi_table_is_refused(write, tmp_path):
    write("", "t/.hoodie/hoodie.properties")
    write("a\n1\n", "t/day=a/1.csv")
    with pytest.raises(InputError, match="Hudi table"):
        opened(tmp_path / "t/day=a")


def test_a_store_s_options_serve_files_and_delta_tables_on_s3(delta, monkeypatch):
    s3fs = pytest.importorskip("s3fs")
    server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    monkeypatch.setenv("AWS_ENDPOINT_URL", "http://127.0.0.1:9")  # if the options do not arrive
    server.start()
    try:
        endpoint = "http://{}:{}".format(*server.get_host_and_port())
        options = {"key": "k", "secret": "s", "client_kwargs": {"endpoint_url": endpoint}}
        system = s3fs.S3FileSystem(**options)
        system.mkdir("tables")
        system.put(str(delta), "tables/delta", recursive=True)
        system.pipe("tables/a.csv", pd.DataFrame({"n": [1, 2]}).to_csv(index=False).encode())
        for url, expected in (
            ("s3://tables/a.csv", {"n": [1, 2]}),
            ("s3://tables/delta", in_order(delta)),
        ):
            shared = options_for(url, "s3://tables/monitors", options)
            assert in_order(url, storage_options=shared) == expected
        monitor = Monitor("m", store="s3://tables/monitors", storage_options=options)
        monitor.set_reference("s3://tables/a.csv")
        assert not monitor.check("s3://tables/a.csv").alarm
        monkeypatch.setitem(fsspec.config.conf, "s3", options)
        assert in_order("s3://tables/delta") == in_order(delta)
    finally:
        server.stop()


@pytest.fixture
def signed_s3():
    """A server's address, and the access key, region and token of each request to it."""
    app, signers = DomainDispatcherApplication(create_backend_app), set()

    def recording(request, respond):
        scope = request["HTTP_AUTHORIZATION"].partition("Credential=")[2].split("/")
        signers.add((scope[0], scope[2], request.get("HTTP_X_AMZ_SECURITY_TOKEN") or None))
        return app(request, respond)

    server = make_server("127.0.0.1", 0, recording, threaded=True)
    threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
    yield f"http://127.0.0.1:{server.port}", signers
    server.shutdown()


@pytest.mark.parametrize("token", [None, "own-token"])
@pytest.mark.parametrize("given", ["session", "profile", "keys"])
def test_delta_is_signed_as_its_options_say_and_not_as_the_worker(
    given, token, signed_s3, tmp_path, monkeypatch
):
    s3fs = pytest.importorskip("s3fs")
    from aiobotocore.session import AioSession

    (endpoint, signers), region = signed_s3, "eu-west-1"
    monkeypatch.setenv("AWS_SESSION_TOKEN", "the-workers-token")
    if given == "session":  # as Airflow's Amazon provider hands a connection to s3fs
        options = {"session": AioSession()}
        options["session"].set_credentials("own", "secret", token)
        options["session"].set_config_variable("region", region)
    elif given == "profile":
        (tmp_path / "aws").write_text(
            "[profile team]\naws_access_key_id=own\naws_secret_access_key=secret\n"
            f"region={region}\n" + (f"aws_session_token={token}" if token else "")
        )
        monkeypatch.setenv("AWS_CONFIG_FILE", str(tmp_path / "aws"))
        monkeypatch.delenv("AWS_DEFAULT_REGION")
        options = {"profile": "team"}
    else:
        options = {"key": "own", "secret": "secret", "token": token}
        options["client_kwargs"] = {"region_name": region}
    options["endpoint_url"] = endpoint
    write_deltalake(tmp_path / "delta", rows(0))
    system, bucket = s3fs.S3FileSystem(**options), f"{given}-{token}".lower()
    system.mkdir(bucket, region_name=region)
    system.put(str(tmp_path / "delta"), f"{bucket}/delta", recursive=True)
    assert in_order(f"s3://{bucket}/delta", storage_options=options) == in_order(rows(0))
    assert signers == {("own", region, token)}
