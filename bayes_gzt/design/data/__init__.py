"""A column of a frame as numbers or as labels, and the order of labels."""
