"""Every row of a large table: thresholds that a sample fixes, counts at them, and their test.

NumPy and SciPy only. Spark's executors load `binning` and `counting`, and never torch.
"""
