"""Spark DataFrames as tables.

There is nothing to import: with pyspark installed, pass a DataFrame wherever a table goes.
"""

__all__: list[str] = []
