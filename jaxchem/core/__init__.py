"""What all packages share: pytrees, status, checks, labels, devices, and the `Method` protocol."""
