"""The worker, its child processes, and one module for each kind of job."""
