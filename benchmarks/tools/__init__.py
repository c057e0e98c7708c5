"""What the benchmarks share: running, timing, tables, and a local cluster."""
