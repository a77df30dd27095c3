"""Observation log densities as scalar expressions: simplified, differentiated and compiled.

PyTensor's own derivatives of PyMC's densities lose all precision far from the mode, take many
seconds to compile, and partly run in object mode. These do not.
"""
