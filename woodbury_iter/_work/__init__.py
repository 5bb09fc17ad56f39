"""Work already done on a matrix, and how it is carried through an update."""
