"""Each log density as a scalar expression of a few signals."""
