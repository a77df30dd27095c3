"""Sequential work on the network of latent variables: ordering it, and filling it in.

The network is a directed graph without cycles. Edge e says that target[e] reads source[e].
"""

import numpy as np

from ..._arrays import Array, Ints, Mask
from ..compile.jit import entry


@entry
def mark_sources(target: Ints, source: Ints, marked: Mask) -> None:
    """Mark all that a marked variable depends on. The edges are in order of their targets."""
    for e in range(target.size - 1, -1, -1):
        if marked[target[e]]:
            marked[source[e]] = True


@entry
def deadlines(target: Ints, source: Ints, due: Ints, lead: Ints) -> None:
    """Find the first site that needs each block (`due`), and how many steps before it (`lead`).

    Taking blocks in that order defines each as late as possible, which keeps the state small. On
    entry `due` holds the first site that reads each block itself. The edges are in order of their
    targets.
    """
    for e in range(target.size - 1, -1, -1):
        child, parent = target[e], source[e]
        if due[child] < due[parent]:
            due[parent] = due[child]
            lead[parent] = lead[child] + 1
        elif due[child] == due[parent]:
            lead[parent] = max(lead[parent], lead[child] + 1)


@entry
def pass_on_largest(target: Ints, source: Ints, values: Ints) -> None:
    """Raise each variable's value to the largest among its sources. The edges are in order."""
    for e in range(target.size):
        values[target[e]] = max(values[target[e]], values[source[e]])


@entry
def allocate(
    row_start: Ints, group: Ints, release: Ints, by_release: Ints, slot: Ints, previous: Ints
) -> None:
    """Give each row a slot, and note the row that had it before (-1 for none).

    Row i gives up its slot at the start of step release[i]; `by_release` sorts the rows by that.
    `group` is per step.
    """
    free = np.empty(slot.size, dtype=np.int64)  # the rows whose slots are to be had
    n_free = n_slots = n_released = 0
    for t in range(group.size):
        while n_released < slot.size and release[by_release[n_released]] <= t:
            free[n_free] = by_release[n_released]
            n_free += 1
            n_released += 1
        if t > 0 and group[t] != group[t - 1]:  # each group has a state of its own
            n_free = n_slots = 0
        for i in range(row_start[t], row_start[t + 1]):
            if n_free > 0:
                n_free -= 1
                previous[i] = free[n_free]
                slot[i] = slot[previous[i]]
            else:
                previous[i] = -1
                slot[i] = n_slots
                n_slots += 1


@entry
def substitute(
    target: Ints, source: Ints, entries: Ints, weight: Array, table: Array, values: Array
) -> None:
    """Add weight times table[entries] times values[source] to values[target], edge after edge.

    `table` has one column, or one for each column of `values`.
    """
    for e in range(target.size):
        into, origin = values[target[e]], values[source[e]]
        scales = table[entries[e]]
        if scales.size == 1:
            for n in range(into.size):
                into[n] += weight[e] * scales[0] * origin[n]
        else:
            for n in range(into.size):
                into[n] += weight[e] * scales[n] * origin[n]
