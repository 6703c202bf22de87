"""This module computes Gaussian kernel sums on a binned index, in time that does not grow with the rows."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from core.numerics.arrays import Floats, Ints, sums

WIDTH = 2.0**-12  # an eighth of the lowest bandwidth. The Fourier transform merges bins finer than this
_FEW_BINS = 900  # a sum over all pairs of so few costs less than the transform
# The transform errs by about 1e-16 of the total weight, so smaller sums than this are done directly.
_THIN = 1e-9
# So are those of a bin whose neighbours reach this many bandwidths: errors of binning do not cancel there.
_REACH = 6.0
_NEIGHBOURS = 48  # on each side
_FAR = 1e9


@dataclass(frozen=True)
class Bins:
    """These are the bins of an index that hold any rows. All have the same width."""

    width: float
    positions: Ints  # rising
    totals: Floats  # a line for each thing summed
    index: Floats  # where each bin's rows lie on average, if that is known; else its middle


def _weights(squares: Floats, bandwidth: float) -> Floats:
    """Return the kernel at these squared distances. A row's nearest keeps a weight however far it is."""
    power = squares * (-0.5 / bandwidth**2)
    power -= np.minimum(power.max(axis=1, keepdims=True) + 200, 0)
    return np.exp(np.maximum(power, -300, out=power), out=power)  # underflow is slow


class Smoother:
    """A smoother sums over the other bins. The caller adds a bin's own rows, so it can leave one out.

    Lines of `totals` come in pairs: a numerator, then its positive denominator.
    """

    def __init__(self, bins: Bins) -> None:
        self.bins, self.width = bins, max(bins.width, WIDTH)
        self.place = (bins.positions - bins.positions[0]) // round(self.width / bins.width)
        # Over twice the span, so that nothing wraps round, and with small prime factors only.
        least = 2 * int(self.place[-1]) + 2
        unit = 1 << max(least.bit_length() - 3, 1)
        self.length = -(-least // unit) * unit

    @cached_property
    def _transform(self) -> tuple[NDArray[np.complex128], Floats]:
        """Return the totals' Fourier transform, and for each bin the totals of those merged with it."""
        spread = np.array([sums(self.place, line, self.length) for line in self.bins.totals])
        return np.fft.rfft(spread), spread[:, self.place] - self.bins.totals

    @cached_property
    def _squares(self) -> Floats:
        index = self.bins.index
        return np.asarray((index[:, None] - index) ** 2 + np.diag(np.full(len(index), _FAR**2)))

    @cached_property
    def _neighbours(self) -> tuple[Floats, Floats, Floats]:
        """Return the index and totals padded with empty bins, and how far each bin's neighbours reach."""
        index = self.bins.index
        padded = np.pad(index, _NEIGHBOURS, constant_values=(-_FAR, _FAR))
        at = np.arange(len(index)) + _NEIGHBOURS
        first, last = (np.minimum(index - padded[at - k], padded[at + k] - index) for k in (1, _NEIGHBOURS))
        return padded, np.pad(self.bins.totals, ((0, 0), (_NEIGHBOURS,) * 2)), np.sqrt(last**2 - first**2)

    def _kernel(self, bandwidth: float) -> tuple[Floats, Floats]:
        z = np.asarray(np.fft.fftfreq(self.length, bandwidth / (self.length * self.width)), np.float64)
        kernel = np.exp(-np.minimum(z * z / 2, 100))
        kernel[0] = 0
        return z, kernel

    def _convolved(self, kernel: Floats, lines: slice) -> Floats:
        return np.fft.irfft(self._transform[0][lines] * np.fft.rfft(kernel), self.length)[:, self.place]

    def slopes(self, bandwidth: float) -> Floats:
        """Return Σ K'(s − s') total(s') over the other bins, for every line of totals."""
        z, kernel = self._kernel(bandwidth)
        return self._convolved(-z / bandwidth * kernel, slice(None))

    def others(self, bandwidth: float, pair: int) -> Floats:
        """Return Σ K(s − s') total(s') over the other bins, for one pair of lines of totals."""
        lines = slice(2 * pair, 2 * pair + 2)
        totals = self.bins.totals[lines]
        if len(self.place) == 1:
            return np.zeros_like(totals)
        if len(self.place) <= _FEW_BINS:
            return totals @ _weights(self._squares, bandwidth).T
        found = self._convolved(self._kernel(bandwidth)[1], lines) + self._transform[1][lines]
        index, padded, reach = self._neighbours
        thin = np.flatnonzero((found[1] < _THIN * totals[1].sum()) | (reach > _REACH * bandwidth))
        near = thin[:, None] + np.delete(np.arange(2 * _NEIGHBOURS + 1), _NEIGHBOURS)
        weights = _weights((index.take(near) - self.bins.index[thin, None]) ** 2, bandwidth)
        found[:, thin] = np.einsum("lij,ij->li", padded[lines].take(near, axis=1), weights)
        return found
