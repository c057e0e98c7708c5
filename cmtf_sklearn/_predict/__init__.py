"""What a fitted model tells of new samples, of missing entries and of outcomes."""
