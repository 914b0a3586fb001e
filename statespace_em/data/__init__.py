"""User input to checked float64 panels and their labels."""
