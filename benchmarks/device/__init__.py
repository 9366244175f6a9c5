"""Prove and time the solver on JAX's default device. It needs only NumPy, pandas and JAX."""
