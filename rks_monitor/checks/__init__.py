"""One check of a batch: its signals, the rules that make an alarm, and backtests."""
