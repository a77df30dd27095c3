"""From draws to the groups of an ArviZ result, and from a result back to values."""
