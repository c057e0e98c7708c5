"""What `CMTFRegressor` and `CMTFClassifier` add to a fitted model."""
