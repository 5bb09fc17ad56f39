"""The square-root form: an inverse factor, its update, its certificate and its solves."""
