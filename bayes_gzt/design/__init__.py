"""Formulas, pair terms and checks: a data frame becomes the arrays of a likelihood."""
