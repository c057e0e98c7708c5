"""From a dataset to the terms of an objective."""
