"""Refits to random data: the bootstrap, and tests of links."""
