"""Files: reading tables, and the archive that holds a saved result.

`table` reads in three stages, none of which imports another: `files` opens a file, `shape` finds
the table among its cells, and `columns` gives each column its type.
"""
