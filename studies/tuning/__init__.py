"""A problem and a target go in; the narrowest formats that reach it come out."""
