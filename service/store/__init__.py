"""Tables and queries: the only SQL. Functions take a connection, so callers set the transaction."""
