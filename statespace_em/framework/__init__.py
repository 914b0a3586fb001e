"""What the models share: one model class and one results class over statsmodels', and what those call."""
