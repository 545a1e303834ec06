"""Declared rules, checked on every row of a table."""
