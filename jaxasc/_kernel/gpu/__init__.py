"""The kernel on an NVIDIA GPU. It is compiled on first use, for the call at hand."""
