"""Time and memory, beside other packages: `python -m benchmarks [case ...]`."""
