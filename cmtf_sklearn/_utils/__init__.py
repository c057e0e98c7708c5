"""What every package may use: checks, limits, and small pieces of algebra."""
