"""One matrix through its updates, edits, fallbacks and warm starts."""
