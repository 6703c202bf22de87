"""Writing tables out as files."""
