"""Read users' arrays, check their labels, and bring them to one shape and precision."""
