"""Plain dicts in, text and HTML out."""
