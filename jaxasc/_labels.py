"""Pickles of format 2 look for `Axis` here."""

from jaxasc._inputs.labels import Axis

__all__ = ["Axis"]
