"""The console is the set of pages for actuaries, which are rendered on the server."""
