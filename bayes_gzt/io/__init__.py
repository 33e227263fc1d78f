"""Files: reading tables, and the archive that holds a saved result."""
