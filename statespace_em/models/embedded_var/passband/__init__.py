"""EmbeddedVAR fitted to a pass band alone: the choice of band, the periodogram, the likelihood and the results."""
