"""The inside of `jaxasc.torch`. Importing it needs PyTorch."""
