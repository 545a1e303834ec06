"""The differences between Airflow's versions that its compatibility provider does not cover."""

import airflow
from packaging.version import Version

__all__ = [
    "AIRFLOW_2",
    "EVENTS_HOLD_LISTS",
    "PAGES_HAVE_A_LOGIN",
    "XCOM_HOLDS_NONE",
    "BranchMixIn",
    "get_fs",
    "has_fs",
]

_RELEASE = Version(airflow.__version__).release

AIRFLOW_2 = _RELEASE < (3,)
# Earlier versions hash the values of an alias's event, and fail on a list after the task has ended.
EVENTS_HOLD_LISTS = _RELEASE >= (3, 2)
# Earlier versions read no cookie, and a page in a frame sends no other proof of a login.
PAGES_HAVE_A_LOGIN = _RELEASE >= (3, 1, 1)
XCOM_HOLDS_NONE = _RELEASE[:2] != (3, 0)

if AIRFLOW_2:
    from airflow.operators.branch import BranchMixIn
else:
    from airflow.providers.standard.operators.branch import BranchMixIn

try:
    from airflow.sdk.io import get_fs, has_fs
except ImportError:
    from airflow.io import get_fs, has_fs  # type: ignore[no-redef, attr-defined]
