"""Workers, seeds and the progress bar."""
