"""Column types, sampling and encoding."""
