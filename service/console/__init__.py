"""Pages for actuaries, rendered on the server."""
