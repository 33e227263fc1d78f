"""How numbers, dates and missing values are written. Every stage of reading uses these."""
