"""Numbers as the report and the log write them."""

import numpy as np


def measured(value: float, error: float | None) -> str:
    """Write a value with its error, both rounded to two digits of the error.

    A value without an error gets four digits. Very large or small numbers share a power of ten.
    """
    if not error or not np.isfinite(error):
        return f"{value:.4g}".replace("-", "−")
    last_place = int(np.floor(np.log10(error))) - 1
    power = 0 if -6 <= last_place <= 4 else int(np.floor(np.log10(max(abs(value), error))))
    # Adding zero turns -0.0 into 0.0.
    numbers = (round(x, -last_place) / 10.0**power + 0.0 for x in (value, error))
    text = " ± ".join(f"{x:.{max(power - last_place, 0)}f}" for x in numbers)
    return (f"({text})e{power}" if power else text).replace("-", "−")


def measured_in_ascii(value: float, error: float | None) -> str:
    """Write the same for a log, which any terminal has to show."""
    return measured(value, error).replace("±", "+-").replace("−", "-")
