"""The cuda backend: the kernels as CuPy RawKernels. CuPy is imported at first use."""
