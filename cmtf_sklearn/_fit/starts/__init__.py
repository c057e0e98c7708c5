"""Starts: functions from a problem to a first point."""
