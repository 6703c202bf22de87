"""The kinds of job. `service.jobs.watching` finds every `JobKind` that a module here declares."""
