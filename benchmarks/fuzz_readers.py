"""Damaged text files must give a table or an `InputError`: ``python -m benchmarks.fuzz_readers``.

Takes the seconds to run for, and a seed. Prints one file for each place that failed otherwise.
"""

from __future__ import annotations

import io
import json
import random
import sys
import tempfile
import time
import traceback
import warnings
from collections import Counter
from pathlib import Path

import pandas as pd

from rks_monitor.errors import InputError
from rks_monitor.readers import decoding
from rks_monitor.readers.opening import open_table
from rks_monitor.settings import ComparisonSettings
from rks_monitor.tables.conform import conform
from rks_monitor.tables.inference import infer_schema
from rks_monitor.tables.sampling import fingerprint
from rks_monitor.tables.schema import Schema

PIECES = [
    *(bytes([byte]) for byte in b",;\t|\"'\\\n\r []{}():.-+e0\x00\x04\x1a\x85\xe9\xff"),
    *b'\\" "" null NaN -Infinity 1e999 true [] {} [[ ]] \\ud800 \\u0000 Total ``` sep=;'.split(),
    *(b"9" * 20, b"9" * 400, b"9" * 5000, b"[" * 40, b"\xef\xbb\xbf", b"\xff\xfe", b"Source: a b"),
    *(b'"a.b":1,', b'"":', b'"length":2,', b"9999-12-31", b"2024-13-45", "²٣".encode()),
]


def sound_files() -> list[tuple[str, bytes]]:
    records = [
        {
            "order_id": 1000 + n,
            "t": f"2024-01-{n + 1:02}T10:00:00+01:00",
            "price": n / 4,
            "city": ["Zürich", 'a "b", c', None][n % 3],
            "a": {"b": n % 3, "tags": ["x", "y", "z"][: n % 4], "v": [n, 0.5]},
            "sizes": [1.5] * (n % 3),
            "items": [{"sku": "s", "n": n}] * (n % 2),
        }
        for n in range(12)
    ]
    files = []
    for rows in (records, records[:2]):
        frame, spark = pd.DataFrame(rows), io.StringIO()
        frame.to_csv(spark, index=False, doublequote=False, escapechar="\\", quoting=1)
        files += [
            ("a.jsonl", "\n".join(map(json.dumps, rows)).encode()),
            ("a.json", json.dumps(rows, indent=1).encode()),
            ("a.csv", frame.to_csv(index=False).encode()),
            ("a.csv", spark.getvalue().encode()),
            ("a.csv", frame.iloc[:, :4].to_csv(sep=";", decimal=",").encode("cp1252")),
            ("a.txt", f"Title\n\n{frame.iloc[:, :3].to_csv(sep='|')}Total|3\n".encode("utf-16")),
        ]
    return files


def damaged(content: bytes, rng: random.Random) -> bytes:
    for _ in range(rng.choice([1, 1, 2, 4, 10])):
        start = rng.randrange(len(content) + 1)
        old = content[start : start + rng.choice([0, 1, 1, 3, 10, 100])]
        new = rng.choice([b"", old * 2, rng.randbytes(1), *rng.choices(PIECES, k=5)])
        if old and rng.random() < 0.3:
            content = content.replace(old, new, 20)
        else:
            content = content[:start] + new + content[start + len(old) :]
    return content[: 50_000 if rng.random() < 0.9 else rng.randrange(len(content) + 1)]


def read(path: Path, sound: Schema) -> None:
    """As a reference, and as a batch of the sound file."""
    settings = ComparisonSettings()
    source = open_table(path, settings, label="the table")
    fingerprint(source)
    frame = source.frame()
    for schema in (infer_schema(frame, settings), sound):
        conform(frame, schema, settings)


def main(seconds: float, seed: int) -> int:
    warnings.simplefilter("error")
    rng, outcomes, seen = random.Random(seed), Counter[str](), set()
    with tempfile.TemporaryDirectory() as folder:
        files = []
        for name, content in sound_files():
            (path := Path(folder, name)).write_bytes(content)
            frame = open_table(path, ComparisonSettings(), label="the table").frame()
            files.append((path, content, infer_schema(frame, ComparisonSettings())))
        while time.process_time() < seconds:
            path, content, sound = rng.choice(files)
            path.write_bytes(content := damaged(content, rng))
            decoding.BLOCK_BYTES = rng.choice([256, 2**23, 2**23])
            try:
                read(path, sound)
                outcomes["read"] += 1
            except Exception as error:
                if isinstance(error, InputError) and error.__cause__ is None:
                    outcomes["refused"] += 1
                    continue
                outcomes["failed"] += 1
                cause = error.__cause__ or error
                frames = traceback.extract_tb(cause.__traceback__)
                last = [frame for frame in frames if "rks_monitor" in frame.filename][-1]
                if (place := f"{last.filename}:{last.lineno}") not in seen:
                    seen.add(place)
                    print(f"{place}: {cause!r:.200}\n  {path.name}: {content!r}", flush=True)
    print(dict(outcomes))
    return outcomes["failed"]


if __name__ == "__main__":
    sys.exit(bool(main(float(sys.argv[1]), int(sys.argv[2]))))
