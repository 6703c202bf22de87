"""One module for each kind of job, with a `run(attempt)` that ends in `attempt.commit`."""
