"""The compiled kernels: load them, and call them from a JAX program."""

from jaxasc._kernel.calling import call
from jaxasc._kernel.loading import kernels

__all__ = ["LONGEST_ROW_ON_A_WARP", "call", "kernels"]

LONGEST_ROW_ON_A_WARP = 16384
"""A longer row would leave most of a GPU idle, so it goes to the JAX implementation."""
