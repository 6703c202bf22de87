"""What the service does, free of HTTP and SQL. The API and the console both call these."""
