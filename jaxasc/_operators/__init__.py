"""The operators of `jaxasc.ops`, each a function of the last axis that calls a solver."""
