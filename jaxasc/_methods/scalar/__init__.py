"""Minimise a convex function of one number: a budget's dual, a peak, or a cyclic level."""
