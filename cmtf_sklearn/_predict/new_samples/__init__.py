"""Place new samples, or new rows of any mode, in a fitted model."""
