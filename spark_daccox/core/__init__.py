"""The mathematics, on arrays. Imports NumPy and SciPy only."""
