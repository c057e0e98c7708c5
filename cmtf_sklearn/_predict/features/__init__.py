"""What the imputer and the supervised estimators know of the features and samples."""
