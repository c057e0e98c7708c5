"""Solvers. Each is a generator of ever better points, from an objective and a start.

When to stop is decided outside, by `stopping.Run.minimize`. A solver ends by itself
only when it can find no better point.
"""
