"""Linear algebra: small systems, decompositions, tensors and low-rank models."""
