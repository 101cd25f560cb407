"""What every part shares: errors, results, storage, threads and the compiler's cache."""
