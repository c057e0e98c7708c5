"""The data of the benchmarks: real sets, raw tables and generated problems."""
