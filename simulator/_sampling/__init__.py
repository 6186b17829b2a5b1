"""The compiled Monte Carlo. Importing any module here imports numba."""
