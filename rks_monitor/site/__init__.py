"""A read-only site over a store: its pages, linked, and its metrics. It never loads torch."""
