"""The containers for data and for models, and bringing one in line with another."""
