"""Text exports that are known by their header, and read by their vendor's rules."""
