"""From the network and the terms to the flat tables that the kernels read."""
