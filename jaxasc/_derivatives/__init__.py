"""Derivatives from the optimality conditions. Nothing here knows which method found the answer."""
