"""The lock under which graphs are built."""

import threading

#: PyTensor's graphs and our expressions are not safe to build on two threads at once.
LOCK = threading.RLock()
