"""What became of an evaluation. Kernels return one of these, and the layers above explain it."""

OK = 0
#: A coefficient is not finite, or a standard deviation is negative.
INVALID_SYSTEM = 1
#: The observations have no finite density where it was needed.
INVALID_DENSITY = 2
#: The Newton steps did not end at a maximum.
NO_MODE = 3
#: A diffuse state is not identified, or rounding swamped the filter.
SINGULAR = 4
#: A filter met a diffuse state that the observations so far do not determine.
UNDETERMINED = 5
