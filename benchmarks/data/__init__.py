"""The real data sets, and the generated problems that several benchmarks share."""
