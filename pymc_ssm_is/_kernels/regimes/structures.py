"""The tables of a model whose discrete variables are summed out.

The variables s[0], ..., s[N - 1] stand in one row: a chain in the order of time, the series of a
panel one after another, and chains that are read together in turns. Each takes the values 0 to
K - 1. The joint density of those and of the data is a product of *factors*, none of which reads
variables that lie w or more apart. The *window* of step i is s[i - w + 1], ..., s[i], and its
*state* is the same without the oldest. Both are numbered as digits in base K, with s[i] last.

A factor belongs to the step of the last variable that it reads. So with f[i, c] for the sum of the
log factors of step i in window c, the likelihood is the sum over all paths of exp(sum_i f[i, c_i]).
A plain hidden Markov model has w = 2, and Hamilton's has w = 5.

Factors that share a formula are a *batch*. Its instructions work out each of its distinct windows
from a few *columns*, with a lane for each factor. The first batch has one lane and is no factor:
it *prepares* what does not differ between the factors, such as the log of a transition matrix.
"""

from typing import NamedTuple

from ..._arrays import Array, Index, Ints

#: The factors that are worked out side by side, and the steps whose table is held at once. Some
#: hundreds of such rows stay in the cache.
LANES = 256

#: The columns of `batches`. Each is the start of a range that ends where the next batch's begins.
FACTORS, COLUMNS = range(2)
#: The columns of `listings`, in the same way. Each batch has one for its values and then one for
#: the adjoints of its columns.
CODE, RESULTS = range(2)
#: The columns of `columns`: how it is laid out, where it starts, and whether it has an adjoint.
LAYOUT, START, MOVES = range(3)
#: A column holds one of the `values` for all factors, a run of them, or those that `gathers` lists.
SHARED, RUN, GATHERED = range(3)
#: The items of `sizes`.
REGIMES, STEPS, PREPARED, WORK_ROWS = range(4)


class Tables(NamedTuple):
    """A model, apart from its inputs."""

    sizes: Ints
    batches: Ints  # (batches + 1, 2)
    listings: Ints  # (2 batches + 1, 2)
    columns: Ints  # (columns, 3)
    #: The instructions of `general.interpreter`, with their constants and the rows of results.
    code: Index
    constants: Array
    results: Index
    #: The step of each factor, ascending within a batch.
    steps: Index
    gathers: Index
    #: (batches, windows) Which of a batch's results each window takes.
    result_of: Index
    #: The data in the columns.
    numbers: Array


class Work(NamedTuple):
    """The memory of one thread."""

    #: The inputs, what is prepared from them, and the `numbers`. The first two have adjoints.
    values: Array
    values_bar: Array
    rows: Array  # (WORK_ROWS, LANES)
    #: (windows, LANES) The f of some steps, or its adjoint: the probability of each window.
    table: Array
    #: (steps, windows) The probability of the oldest variable, given the state and the data so far.
    backward: Array
    #: (states,) The law of the latest state given the data so far: its log, up to a constant, and
    #: after the last step the law itself.
    log_filtered: Array
    last: Array
    #: (windows,) The state before each window's step, and after it.
    earlier: Index
    later: Index
    #: Scratch, of the shape of `table`, of two of its rows, of a state and of a window.
    scaled: Array
    by_step: Array
    by_state: Array
    by_window: Array
