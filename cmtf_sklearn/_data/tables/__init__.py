"""Read long and wide tables, and join them by label."""
