"""The rating pipeline: history → prediction → rules → quote, for one policy and for a table."""
