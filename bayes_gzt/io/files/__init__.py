"""The first stage of reading: a file of any format becomes a grid of cells, or typed columns."""
