"""Rows of a sheet that belong together: replicates, additions, and an internal standard's runs."""
