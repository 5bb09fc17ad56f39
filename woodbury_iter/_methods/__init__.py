"""How to build each kind of factor, where it applies, and what it costs."""
