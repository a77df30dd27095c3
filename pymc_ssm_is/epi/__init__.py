"""Models for epidemiological surveillance. Each builder takes pandas objects and returns a model.

The models follow S. Heyder, *State Space Models for Epidemiological Surveillance of COVID-19*.

- `_renewal`: the reproduction number.
- `_regional`: growth factors by region.
- `_delays`: models of a reporting triangle.
- `_proportion`: a nowcast without a model.
- `_triangle`: from a line list to a triangle.
- `_growth`: conversions between growth factors, doubling times and R.
- `_tables`: the checks on a user's tables.
"""

from ._delays import nowcast, reporting_delays
from ._growth import R_to_growth, doubling_time_to_growth, growth_to_doubling_time, growth_to_R
from ._proportion import proportion_nowcast
from ._regional import regional_growth
from ._renewal import reproduction_number
from ._triangle import reporting_triangle

__all__ = [
    "R_to_growth",
    "doubling_time_to_growth",
    "growth_to_R",
    "growth_to_doubling_time",
    "nowcast",
    "proportion_nowcast",
    "regional_growth",
    "reporting_delays",
    "reporting_triangle",
    "reproduction_number",
]
