"""An order of a network's variables in which few are needed at once, and their slots.

The parents of variable i are parent[start[i] : start[i + 1]], each once. Its readers are listed
likewise.
"""

from typing import NamedTuple

import numpy as np

from ..._arrays import Ints, Mask
from ..compile.jit import entry, inline


class Graph(NamedTuple):
    """Who reads whom."""

    start: Ints
    parent: Ints
    reader_start: Ints
    reader: Ints


@inline
def _is_free(G: Graph, i: int, unread: Ints) -> bool:
    """Return whether a variable can be defined without widening the frontier."""
    frees_a_slot = False
    for e in range(G.start[i], G.start[i + 1]):
        frees_a_slot |= unread[G.parent[e]] == 1
    return frees_a_slot or unread[i] == 0


@entry
def pull(G: Graph, targets: Ints) -> Ints:
    """Return the targets in turn, each after what it needs. The last parent of each goes first.

    What costs no slot is defined as soon as it can be.
    """
    size = G.start.size - 1
    waiting, unread = np.empty(size, np.int64), np.empty(size, np.int64)
    for i in range(size):
        waiting[i] = G.start[i + 1] - G.start[i]
        unread[i] = G.reader_start[i + 1] - G.reader_start[i]
    is_placed = np.zeros(size, np.bool_)
    order = np.empty(size, np.int64)
    placed = 0
    for target in targets:
        stack = [target]
        while stack:
            i = stack.pop()
            if is_placed[i]:
                continue
            if waiting[i]:
                stack.append(i)
                for e in range(G.start[i], G.start[i + 1]):
                    stack.append(G.parent[e])
                continue
            is_placed[i] = True
            order[placed] = i
            placed += 1
            for p in G.parent[G.start[i] : G.start[i + 1]]:
                unread[p] -= 1
                if unread[p] == 1:
                    for last in G.reader[G.reader_start[p] : G.reader_start[p + 1]]:
                        if not is_placed[last] and not waiting[last]:
                            stack.append(last)
            for reader in G.reader[G.reader_start[i] : G.reader_start[i + 1]]:
                waiting[reader] -= 1
                if not waiting[reader] and _is_free(G, reader, unread):
                    stack.append(reader)
    return order[:placed]


@entry
def depths(G: Graph, order: Ints) -> Ints:
    """Return the length of the longest way to each variable."""
    depth = np.zeros(G.start.size - 1, np.int64)
    for i in order:
        for p in G.parent[G.start[i] : G.start[i + 1]]:
            depth[i] = max(depth[i], depth[p] + 1)
    return depth


@entry
def assign_slots(G: Graph, order: Ints, is_term: Mask) -> tuple[Ints, Ints]:
    """Return each variable's slot, the lowest that is free, and the frontier's width around it."""
    size = G.start.size - 1
    slot, width = np.zeros(size, np.int64), np.zeros(size, np.int64)
    #: By slot, how many readers its variable still has.
    unread = np.zeros(size + 2, np.int64)
    end = lowest = 1
    for i in order:
        for p in G.parent[G.start[i] : G.start[i + 1]]:
            unread[slot[p]] -= 1
            lowest = lowest if unread[slot[p]] else min(lowest, slot[p])
        if not is_term[i]:
            while unread[lowest]:
                lowest += 1
            slot[i] = lowest
            unread[lowest] = G.reader_start[i + 1] - G.reader_start[i]
            end = width[i] = max(end, lowest + 1)
        while end > 1 and not unread[end - 1]:
            end -= 1
    return slot, width
