"""The REST service, its worker and its console. Nothing here is a public Python interface."""
