import pytest

from tests.readers.postgres import postgres_server, programs
from tests.tables.conftest import orders, typed, write  # noqa: F401


@pytest.fixture(scope="session")
def postgres():
    """The URL of a running server."""
    if not programs():
        pytest.skip("Postgres's server is not installed: there is no initdb")
    with postgres_server() as url:
        yield url
