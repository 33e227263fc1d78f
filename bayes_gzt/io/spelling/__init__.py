"""How values are written, and how missing ones are. Every stage of reading uses these."""
