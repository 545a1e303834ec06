"""Forecasts, scores and their calibration: arrays in, arrays out."""
