"""Whether flags fall where results are wrong, and intervals hold where they are not."""

from . import imperfections, standards


def main():
    standards.main()
    imperfections.main()
