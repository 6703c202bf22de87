"""One credibility solver, the covariances that feed it, and their estimates."""
