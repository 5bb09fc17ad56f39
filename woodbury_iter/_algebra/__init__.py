"""The update formulas and the rank handling. Nothing here knows how a matrix is stored."""
