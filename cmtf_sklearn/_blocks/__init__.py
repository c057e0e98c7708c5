"""Blocks: the only code that knows how data is stored while it is fitted."""
