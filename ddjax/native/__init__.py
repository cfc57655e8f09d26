"""The C++ kernels, which put one problem in each SIMD lane, and the code that loads them."""
