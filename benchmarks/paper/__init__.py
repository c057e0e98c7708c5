"""The experiments of Acar, Kolda and Dunlavy (2011)."""
