"""Stages for random effects that a sampler draws, and for rows that are independent given those."""
