"""The inner loops on a 1-D Markov chain: finding its rates, and taking implicit steps.

Each is written twice: in `kernels/solvers/`, and in NumPy for a machine without a C++ compiler.
The two differ only by rounding.
"""
