"""Workers, seeds, the progress bar and filters of warnings."""
