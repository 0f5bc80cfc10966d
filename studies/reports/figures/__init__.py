"""Figures, from tidy tables and histories."""
