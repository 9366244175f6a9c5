"""Floats, sweeps, recurrences and sorting. Nothing here knows of optimisation."""
