import pytest

from benchmarks.durability import local_s3


@pytest.fixture(scope="session")
def s3():
    with local_s3() as options:
        yield options
