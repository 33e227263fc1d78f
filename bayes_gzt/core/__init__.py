"""Arrays only: the transform, the likelihood, the information and their kernels."""
