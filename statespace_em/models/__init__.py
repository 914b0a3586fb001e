"""The models: parameters to matrices, starts and results."""
