"""A result as a chemist writes it."""

import math

from ...core.thresholds import COVERAGE

_PLAIN = range(-4, 6)  # powers of ten that are written out


def with_interval(value: float, std: float) -> str:
    """Such as "11.62 ± 0.05": the 95 % interval sets the last digit of both.

    It keeps two digits up to 34 and one above, so that rounding changes it by 15 % at most.
    """
    if not math.isfinite(value):
        return ""
    if not 0 < std < math.inf:
        return f"{value:.3g}" + " ± ∞" * (std == math.inf)
    # Data without noise have intervals of rounding error, whose digits say nothing.
    interval = max(COVERAGE * std, 1e-9 * abs(value))
    last = math.floor(math.log10(interval / 3.5))
    power = math.floor(math.log10(max(abs(value), interval)))
    if power in _PLAIN:
        return f"{_at(value, last)} ± {_at(interval, last)}"
    scaled = (_at(number / 10.0**power, last - power) for number in (value, interval))
    return f"({' ± '.join(scaled)})e{power}"


def _at(number: float, last: int) -> str:
    """Down to the digit of 10 to the power `last`."""
    return f"{round(number, -last):z.{max(-last, 0)}f}"


def two_digits(number: float) -> str:
    return f"{float(f'{number:.2g}'):g}"
