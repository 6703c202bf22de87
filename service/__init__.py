"""The REST service, its worker and its console. Nothing here is a public Python interface."""

# `import bonusmalus` looks for its name in this file, to tell this package from another of the same name.
