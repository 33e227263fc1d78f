"""The log-posterior as machine code, which a sampler calls without Python."""
