"""How well the package predicts and recovers, beside its peers."""
