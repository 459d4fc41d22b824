"""Quantiles inside kernels. Numba's own `partition` and `median` allocate, and take seconds to compile."""

from raybary.common.arrays import Floats
from raybary.optimal_transport.ascent.compiling.compiler import helper


@helper
def ranked(values: Floats, rank: int) -> float:
    """The value that sorting would put at this place, by Hoare's selection. It reorders the values."""
    low, high = 0, len(values) - 1
    while low < high:
        pivot, left, right = values[rank], low, high
        while left <= right:
            while values[left] < pivot:
                left += 1
            while values[right] > pivot:
                right -= 1
            if left <= right:
                values[left], values[right] = values[right], values[left]
                left, right = left + 1, right - 1
        low, high = left if right < rank else low, right if rank < left else high
    return values[rank]
