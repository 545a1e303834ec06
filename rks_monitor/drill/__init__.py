"""Faults put into copies of real periods, to show what a monitor would find and miss."""
