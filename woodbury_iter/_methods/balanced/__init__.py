"""The balanced form: a preconditioner without a factor, its update and its solves."""
