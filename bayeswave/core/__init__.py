"""What all other packages share: errors, results, storage, threads and compiled kernels."""
