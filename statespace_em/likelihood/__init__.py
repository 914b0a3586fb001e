"""The linear model as an objective: its likelihood, its M-step and its degenerate points."""
