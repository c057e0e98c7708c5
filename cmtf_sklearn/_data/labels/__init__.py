"""One type for the labels of a mode, with one way to look up and to join."""
