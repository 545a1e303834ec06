"""Tensors in, numbers out: splits, solvers, coordinates and aggregation."""
