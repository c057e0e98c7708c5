"""The options that docs/recipes.md gives for each kind of data."""

FOR_RATINGS = {"offsets": "modes", "block_weights": "noise"}
FOR_COHORTS = {"offsets": "features", "block_weights": "feature_noise"}
BALANCED = {"offsets": "features", "block_weights": "balanced"}
