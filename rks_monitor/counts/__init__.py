"""Every row of a large table: thresholds that a sample fixes, counts at them, and their test.

Two tables are counted into fine bins that are fitted for that one comparison (`binning`,
`counting`). A series needs the same few thresholds for every batch, and stores them with their
counts (`tails`). Both make their pass with `Source.fold`, place far thresholds with `thresholds`,
and are tested by `significance`.

NumPy and SciPy only: Spark's executors load these modules, and never torch.
"""
