"""The compiled kernels: load them, and call them from a JAX program."""
