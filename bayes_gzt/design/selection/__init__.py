"""Which columns and rows a model uses, with their clusters and visits."""
