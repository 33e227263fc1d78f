"""After reading: from a column for each visit to a row for each."""
