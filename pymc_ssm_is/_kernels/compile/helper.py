"""A script that compiles kernels into the cache on disk, for a process that does so beside it.

It reads pickles of (module, name, signature) from its input, and writes a line whenever it is free.
"""

import importlib
import pickle
import sys
import types
from pathlib import Path

#: That line. Numba's debugging options may write others.
FREE = b"free\n"


def _serve() -> None:
    """Compile what is asked for, until the input ends."""
    # Stand in for the package, whose own `__init__` would take seconds to import PyMC.
    folder = Path(__file__).parents[2]
    package = sys.modules[folder.name] = types.ModuleType(folder.name)
    package.__path__ = [str(folder)]
    import numba

    numba.njit(lambda: 0)()  # loads the compiler, before any kernel waits for that
    while True:
        sys.stdout.buffer.write(FREE)
        sys.stdout.buffer.flush()
        try:
            module, name, signature = pickle.load(sys.stdin.buffer)
        except EOFError:
            return
        getattr(importlib.import_module(module), name).compile(signature)


if __name__ == "__main__":
    _serve()
