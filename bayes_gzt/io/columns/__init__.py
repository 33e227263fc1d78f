"""The third stage: deciding what each column holds, and converting it."""
