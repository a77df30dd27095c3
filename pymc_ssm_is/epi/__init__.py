"""Models for epidemiological surveillance. Each builder takes pandas objects and returns a model.

The models follow S. Heyder, *State Space Models for Epidemiological Surveillance of COVID-19*.

- `_renewal`: the reproduction number of latent infections.
- `_reproduction`: the reproduction number of reported cases.
- `_cori`: the same without a model.
- `_regional`: growth factors by region.
- `_delays`: daily counts, freed of reporting delays.
- `_nowcast`: the final counts of a reporting triangle.
- `_proportion`: the same without a model.
- `_triangle`: from a line list to a triangle.
- `_lags`: weights by lag, from a mean and an sd, and of a sum of delays.
- `_summaries`: the tables of a report.
- `_growth`: conversions between growth factors, doubling times and reproduction numbers.
- `_parts`: what those models are put together from.
- `_reading`: a user's tables, put in order.
"""

from ._cori import cori
from ._delays import reporting_delays
from ._growth import (
    R_to_growth,
    case_reproduction_number,
    doubling_time_to_growth,
    growth_to_doubling_time,
    growth_to_R,
)
from ._lags import add_lags, lags
from ._nowcast import nowcast
from ._proportion import proportion_nowcast
from ._regional import regional_growth
from ._renewal import renewal
from ._reproduction import reproduction_number
from ._summaries import summary, to_hub
from ._triangle import reporting_triangle

__all__ = [
    "R_to_growth",
    "add_lags",
    "case_reproduction_number",
    "cori",
    "doubling_time_to_growth",
    "growth_to_R",
    "growth_to_doubling_time",
    "lags",
    "nowcast",
    "proportion_nowcast",
    "regional_growth",
    "renewal",
    "reporting_delays",
    "reporting_triangle",
    "reproduction_number",
    "summary",
    "to_hub",
]
