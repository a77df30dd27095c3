"""Names for NumPy arrays by what they hold. The kernels use them too, so only NumPy is imported."""

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Ints = NDArray[np.int64]
Mask = NDArray[np.bool_]
#: Positions in the kernels' tables. Being unsigned spares each access its test for a negative one.
Index = NDArray[np.uint32]
