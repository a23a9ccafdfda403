"""One block's sums at one β, in NumPy and SciPy. This runs on the workers."""
