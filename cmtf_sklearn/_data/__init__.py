"""Containers for coupled data and factors. Input is checked here, once."""
