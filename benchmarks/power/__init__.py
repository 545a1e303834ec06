"""Power at a 5% level against peer tests: `python -m benchmarks.power --data FOLDER`."""
