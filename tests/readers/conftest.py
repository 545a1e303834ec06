from tests.tables.conftest import orders, typed, write  # noqa: F401
