"""Operators, or the numbers of a run, go in; eigenvalues, norms and cosines come out."""
