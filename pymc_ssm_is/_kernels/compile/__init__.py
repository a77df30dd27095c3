"""How kernels are compiled, cached on disk and called.

- `jit`: a decorator for each kind of kernel, and the digest that keeps the cache fresh.
- `addresses`: calls through a pointer, so that a large kernel is compiled only once.
- `numba_internals`: optional short cuts through Numba's compiler.
- `collector`: a pause in the collection of garbage.
- `helper`: the script by which a second process compiles.
"""
