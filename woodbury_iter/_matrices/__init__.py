"""Dense, sparse, matrix-free and distributed matrices behind one interface."""
