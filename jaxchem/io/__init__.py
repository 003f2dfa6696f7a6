"""Reading instrument files and sample sheets. Each format's library is loaded when needed."""

from .files import read
from .measurement import Measurement
from .sheet import read_sheet

__all__ = ["Measurement", "read", "read_sheet"]
