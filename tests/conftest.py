"""Settings that every test and child process shares: nothing reports home or reaches a cloud."""

import os
import sys

from hypothesis import HealthCheck, settings

# A developer's own profile, token or endpoint would outrank the values below.
for name in [name for name in os.environ if name.startswith("AWS_")]:
    del os.environ[name]
os.environ.update(
    MLFLOW_DISABLE_TELEMETRY="true",
    DO_NOT_TRACK="true",
    SCARF_ANALYTICS="false",
    AWS_ENDPOINT_URL="http://127.0.0.1:1",  # a closed port, for a client that loses its options
    AWS_CONFIG_FILE=os.devnull,
    AWS_SHARED_CREDENTIALS_FILE=os.devnull,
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
