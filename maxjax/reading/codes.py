"""Numbers that are likely to be codes for a missing value, such as −9999 and 99.99."""

from collections.abc import Iterator

import numpy as np

_REPEATED = [
    int(digit * length) / 10**decimals
    for digit in "123456789"
    for length in range(2, 11)
    for decimals in range(4)
    if length - decimals >= (2 if digit in "89" else 3 if digit == "7" else 4)
]
_OTHERS = [998, 999.8, 6999, 9990, 9996, 9997, 9998, 99990, 99998, 32766, 32767, 32768, 65535]
_UNPACKED = [code / scale for code in (32767, 32768, 65535) for scale in (10, 100)]
_LARGE = [code for code in [*_REPEATED, *_OTHERS, *_UNPACKED, 9.99e8, 2**31] if code != 88]
_SMALL = [-1, -9, -9.9, -9.99, -9.999, 9.99, 9.999, -77, -88, -98]
_CODES = np.array([*_LARGE, *np.negative(_LARGE), *_SMALL], np.float32)
_HUGE = 1e15

# The last bits of a float32 rule out nearly every value at little cost.
_POSSIBLE = np.zeros(2**16, bool)
_POSSIBLE[_CODES.view(np.uint32) % 65521] = True


def has_the_form(values: np.ndarray) -> np.ndarray:
    """Whether each value is written as codes are."""
    with np.errstate(over="ignore"):
        short = values.astype(np.float32)
    found = _POSSIBLE[short.view(np.uint32) % 65521]
    found[found] = np.isin(short[found], _CODES)
    return found | (abs(values) >= _HUGE) & np.isfinite(values)


def likely_codes(values: np.ndarray, caution: float = 1) -> dict[float, int]:
    """Each value that has the form of a code and does not fit the rest, and its first position.

    Args:
        values: a vector, with NaN for gaps.
        caution: above 1, only values that many times further out count.
    """
    counts: dict[float, int] = {}
    first: dict[float, int] = {}
    low, high, zeros, size = np.inf, -np.inf, 0, 0
    for start, piece in _pieces(values):
        formed = has_the_form(piece)
        found = np.unique(piece[formed], return_index=True, return_counts=True)
        for code, at, count in zip(found[0].tolist(), found[1], found[2], strict=True):
            first.setdefault(code, start + int(np.flatnonzero(formed)[at]))
            counts[code] = counts.get(code, 0) + int(count)
        rest = piece[~formed & np.isfinite(piece)]
        low, high = min(low, rest.min(initial=np.inf)), max(high, rest.max(initial=-np.inf))
        zeros, size = zeros + int((rest == 0).sum()), size + rest.size
    low, high = (float(low), float(high)) if size else (0.0, 0.0)

    def is_far(code: float, count: int) -> bool:
        if -10 < code < 0:
            return low >= 0 and caution == 1 and (zeros > 0.3 * size or low > 9)
        # A record may well be 99. It is less likely to be 99.9, or to be 99 twice.
        factors = (4, 1.5) if code == 99 or 0 < code < 10 else (1.5, 1.1)
        factor = caution * factors[count > 1]
        below = code < factor * low if code < 0 else code < min(low / 2 / caution, 2 * low - high)
        return below or (code > 0 and code > factor * high)

    def stands_out(code: float, count: int) -> bool:
        """Whether it is far more common than any value near it, or has more decimals than all."""
        if caution > 1 or code == -1 or size < 20:
            return False
        shift = 10.0 ** (len(f"{code:g}".partition(".")[2]) - 1)
        scaled = (piece[~has_the_form(piece)] * shift for _, piece in _pieces(values))
        if shift >= 10 and not any((abs(own - own.round()) > 0.01).any() for own in scaled):
            return True
        return count >= 3 and not _has_rival(values, code, count / 4)

    found_codes = (c for c, count in counts.items() if is_far(c, count) or stands_out(c, count))
    return {code: first[code] for code in sorted(found_codes, key=first.__getitem__)}


def _has_rival(values: np.ndarray, code: float, count: float) -> bool:
    """Whether an ordinary value within a quarter of the code occurs that often."""
    seen, ties = np.empty(0), np.empty(0, int)
    for _, piece in _pieces(values):
        near = piece[abs(piece - code) < abs(code) / 4]
        near = near[~has_the_form(near)]
        seen, at = np.unique(np.concatenate([seen, near]), return_inverse=True)
        ties = np.bincount(at, np.concatenate([ties, np.ones(near.size)]))
        # Among very many values that are not rounded, a few are codes by chance.
        if ties.max(initial=0) >= count or seen.size > 2**14:
            return True
    return False


def _pieces(values: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    return ((start, values[start : start + 2**15]) for start in range(0, len(values), 2**15))
