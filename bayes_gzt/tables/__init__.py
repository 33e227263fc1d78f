"""Tables for a paper. Nothing here knows of a model.

`cells` turns numbers into text, `panels` sets results side by side, and `markup` and `word` write
the `Table` that comes of it. A cell is always plain text, which each format escapes for itself.
"""
