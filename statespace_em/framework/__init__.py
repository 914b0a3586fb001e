"""Import paths that the second release's manual taught for subclassing. The code is elsewhere."""
