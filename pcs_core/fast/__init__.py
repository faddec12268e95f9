"""All that exists for speed alone: chunks, threads, layouts, tables and the Numba kernels.

Without it every result is the same to rounding. Only kernels/ imports Numba, on first use.
"""
