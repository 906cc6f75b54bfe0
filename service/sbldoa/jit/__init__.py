"""Just-in-time compilation. Only this package imports Numba and llvmlite.

Kernels are written with `compiler`, `simd`, `stack`, `records` and `pinning`. The other modules use
Numba's private parts, and `fallback` takes over where they fail. See docs/compilation.md.
"""
