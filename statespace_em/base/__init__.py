"""The model and results classes that every model derives from, and their adapters to statsmodels."""
