"""Period calibration, and the rules from drift to an alarm. NumPy and pandas only."""
