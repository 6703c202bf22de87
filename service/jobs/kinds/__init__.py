"""One module for each kind of job. Each has a `KIND`, by which `service.jobs.watching` finds it."""
