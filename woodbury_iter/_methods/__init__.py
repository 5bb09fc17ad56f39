"""The mathematics. Start with `woodbury`; nothing here knows how a matrix is stored."""
