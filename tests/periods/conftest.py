from tests.monitor.conftest import daily, rng, table  # noqa: F401
