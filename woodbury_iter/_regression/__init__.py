"""Linear regression on top of the edits."""
