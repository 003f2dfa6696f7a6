"""What all packages share: pytrees, status, checks, labels, devices, and the `Method` protocol."""

VERSION = "0.3.0"  # here, so that a checkout runs without being installed
