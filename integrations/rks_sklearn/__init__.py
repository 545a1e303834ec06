"""A drift check as a step of a scikit-learn pipeline."""

from rks_sklearn.step import DriftCheck

__all__ = ["DriftCheck"]
