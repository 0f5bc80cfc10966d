"""Stored results go in; figures, findings, HTML and LaTeX come out. Nothing here solves."""
