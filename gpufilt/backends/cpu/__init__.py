"""The cpu backend: the kernels compiled for SIMD, and Fourier transforms."""
