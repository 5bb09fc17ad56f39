"""The preconditioners of `LSQR` and `LSMR`, one to a file."""
