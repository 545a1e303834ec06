"""Settings that every test shares: nothing reports home or looks up cloud credentials."""

import os
import sys

from hypothesis import HealthCheck, settings

os.environ.update(
    MLFLOW_DISABLE_TELEMETRY="true",
    DO_NOT_TRACK="true",
    AWS_EC2_METADATA_DISABLED="true",
    AWS_ACCESS_KEY_ID="testing",
    AWS_SECRET_ACCESS_KEY="testing",
    AWS_DEFAULT_REGION="us-east-1",
)

# An xdist worker's main module has no file. pyspark, which MLflow imports if it is there, takes
# that for a run of its own doctests, and exits.
vars(sys.modules["__main__"]).setdefault("__file__", __file__)

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")
