"""The course of a fit: a start, a solver's runs, and what is tuned between them."""
