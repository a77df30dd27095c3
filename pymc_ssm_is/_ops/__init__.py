"""The kernels as seen from Python and from PyTensor. There is no mathematics here."""
