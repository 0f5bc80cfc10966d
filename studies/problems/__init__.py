"""A name, a file or arrays go in; a `Problem` and its preconditioners come out."""
