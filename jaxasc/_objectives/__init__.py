"""Separable convex costs: the value, slope and inverse slope of each family."""
