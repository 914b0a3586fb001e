"""Figures, drawn from arrays. matplotlib is imported on first use."""
