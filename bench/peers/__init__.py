"""What jaxchem is timed against."""
