"""Why a step is being called. scikit-learn does not say, so this is read from the call stack."""

from __future__ import annotations

from rks_monitor.impact.autologging import is_being_logged

Stack = list[tuple[str, str]]  # the module and function of each call, innermost first

# These pass folds of the training rows, or rows that they have altered on purpose.
_TRIAL_MODULES = ("sklearn.model_selection._validation", "sklearn.inspection.")
_TRIAL_FUNCTIONS = {
    ("sklearn.calibration", "_fit_classifier_calibrator_pair"),
    ("sklearn.feature_selection._rfe", "_rfe_single_fit"),
    ("sklearn.model_selection._classification_threshold", "_fit_and_score_over_thresholds"),
}


def is_trial(stack: Stack) -> bool:
    """Whether a pipeline is only being tried out: cross-validated, inspected or logged."""
    return is_being_logged(stack) or any(
        call in _TRIAL_FUNCTIONS or call[0].startswith(_TRIAL_MODULES) for call in stack
    )


def purpose(stack: Stack) -> str:
    """The pipeline's method that was called, such as "predict_proba"."""
    methods = [function for module, function in stack if module == "sklearn.pipeline"]
    return methods[-1] if methods else "transform"
