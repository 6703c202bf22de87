"""One module for each kind of file. Each gives a `Source`: the header, and the cells as they were stored."""
