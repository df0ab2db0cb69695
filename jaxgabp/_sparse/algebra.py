"""The patterns of sums, products and Laplacians, and the slots that their terms go to."""

import functools

import numpy as np

from jaxgabp._sparse.pattern import Pattern, from_keys
from jaxgabp._sparse.tables import Index, rank_in_group


def collect(shape: tuple[int, int], keys: Index) -> tuple[Pattern, Index]:
    """The pattern that holds every key row · columns + column, and the slot of each."""
    distinct, slots = np.unique(keys, return_inverse=True)
    return from_keys(shape, distinct), slots.astype(np.int32)


@functools.lru_cache(maxsize=8)
def sum_terms(a: Pattern, b: Pattern) -> tuple[Pattern, Index]:
    """The pattern of a + b, and the slots of a's entries and then of b's."""
    return collect(a.shape, np.r_[a.keys, b.keys])


@functools.lru_cache(maxsize=4)
def product_terms(a: Pattern, b: Pattern) -> tuple[Pattern, Index, Index, Index]:
    """The pattern of ab, and for each term its slots in a, in b, and in the product."""
    left = np.repeat(np.arange(len(a.columns), dtype=np.int32), np.diff(b.indptr)[a.columns])
    right = (b.indptr[a.columns][left] + rank_in_group(left, len(a.columns))[0]).astype(np.int32)
    keys = a.rows[left].astype(np.int64) * b.shape[1] + b.columns[right]
    pattern, target = collect((a.shape[0], b.shape[1]), keys)
    return pattern, left, right, target
