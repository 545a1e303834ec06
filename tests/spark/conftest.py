from tests.tables.conftest import typed  # noqa: F401
