"""Small dense helpers, results and errors, and the memory limit."""
