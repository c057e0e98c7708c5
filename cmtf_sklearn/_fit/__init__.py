"""The fit: one loop of solver runs and variational updates, from each start."""
