"""The model: its terms, the objective that they make, and the variational updates."""
