"""The Airflow provider. Every Airflow process imports this module, so it imports nothing heavy."""

from typing import Any

__all__ = ["get_provider_info"]


def get_provider_info() -> dict[str, Any]:
    """Describe the provider to Airflow, which calls this through an entry point."""
    return {
        "package-name": "rks-monitor",
        "name": "RKS Monitor",
        "description": "Check batches for data drift with the Radon-Kolmogorov-Smirnov test.",
        "extra-links": ["rks_airflow.links.MlflowRunLink", "rks_airflow.links.ReportLink"],
        "connection-types": [
            {"connection-type": "mlflow", "hook-class-name": "rks_airflow.hooks.MlflowHook"}
        ],
    }
