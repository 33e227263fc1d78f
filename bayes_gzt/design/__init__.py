"""Formulas, pair terms and checks: a data frame becomes the arrays of a likelihood.

Each stage imports only those before it: `data`, `language`, `evaluation`, `selection`, and then
`correlation` and `parts`, side by side. `encoder` and `design` put them together.
"""
