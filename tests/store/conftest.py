import shutil

import pytest

from benchmarks.durability import local_s3


@pytest.fixture(scope="session")
def s3():
    """A real MinIO server if that program is installed, and otherwise moto."""
    with local_s3(shutil.which("minio")) as options:
        yield options
