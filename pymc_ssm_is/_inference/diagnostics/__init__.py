"""Warnings of faults that the importance weights cannot show."""
