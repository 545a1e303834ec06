"""Every row of a large table: cuts that a sample fixes, counts through them, and their test.

NumPy and SciPy only. Spark's executors load `cuts` and `counting`, and never torch.
"""
