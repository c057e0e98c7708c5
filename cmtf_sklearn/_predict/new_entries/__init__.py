"""Take further entries into a fitted model, for `extend` and `partial_fit`."""
