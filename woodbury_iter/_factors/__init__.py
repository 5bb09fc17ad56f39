"""The ways to apply a pseudoinverse, each with its equations. Start with `base`."""
