"""Matrices and data in; likelihood, gradient and smoothed moments out."""
