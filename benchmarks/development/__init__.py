"""Checks to run before and after a change."""
