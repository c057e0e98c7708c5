"""What `CMTFImputer` adds to a fitted model. Blocks here have the samples first."""
