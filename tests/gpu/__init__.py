"""The GPU kernel, as NVRTC compiles it and the real handler launches it, with no GPU."""
