"""Compiled kernels. `docs/methods.md` derives what they compute."""
