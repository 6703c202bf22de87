"""A commercial scale moves a policy between levels once a year, by the claims of that year."""
