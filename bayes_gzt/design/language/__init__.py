"""Reading a formula, and the functions that it may call. No data are used."""
