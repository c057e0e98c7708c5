"""What every layer may use: small helpers, limits, algebra, losses."""
