"""Spectra, connectivity and separation measures, computed from arrays."""
