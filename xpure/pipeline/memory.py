"""An estimate of a run's peak memory, from its layout alone."""

import logging
from dataclasses import dataclass
from typing import TYPE_CHECKING

from xpure.errors import InputError
from xpure.parallel.resources import memory_limit

GB = 1e9
LEAST_BYTES_PER_PIXEL = 40


def refuse_pixel_count(pixels: int) -> None:
    pass


def check_memory(*a):
    pass
