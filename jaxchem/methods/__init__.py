"""One file or folder a method. The command line and saved models find each by its being here."""

from ..core.frozen import Frozen
from ..core.plugins import modules_in


def records() -> list[type[Frozen]]:
    """The methods, and the classes of what they learn."""
    return [
        cls
        for module in modules_in(__name__)
        for cls in vars(module).values()
        if isinstance(cls, type) and issubclass(cls, Frozen) and cls.__module__ == module.__name__
    ]
