"""Whether flags fall on the standards that are wrong."""

from . import standards


def main():
    standards.main()
