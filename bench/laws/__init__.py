"""Hard models and PARAFAC2 beside their peers."""
