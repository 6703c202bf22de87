"""Use cases that read, change, import, export and erase a portfolio's periods and claims."""
