"""From two tables to a Comparison, with witnesses and blame."""
