"""Gaussian kernel sums on a finely binned index, in time that does not grow with the rows."""

from dataclasses import dataclass

import numpy as np

from core.tariff.arrays import Floats, Ints, sums

WIDTH = 2.0**-12  # an eighth of the lowest bandwidth. The Fourier transform merges bins finer than this
_NEIGHBOURS = 48
# The Fourier transform errs by about 1e-16 of the total weight, so smaller sums than this are done directly.
_THIN = 1e-9
# So are those of a bin with few others within this many bandwidths: there, errors of binning do not cancel.
_REACH = 6.0


@dataclass(frozen=True)
class Bins:
    """The occupied bins, of equal width."""

    width: float
    numbers: Ints  # rising
    totals: Floats  # a line for each thing summed
    index: Floats  # where each bin's rows lie on average, if that is known; else its middle


class Smoother:
    """Sums over the other bins. A bin's own rows are left to the caller, who can then leave one out exactly.

    Lines of `totals` come in pairs: a numerator, then its positive denominator.
    """

    def __init__(self, bins: Bins) -> None:
        self.bins, self.width = bins, max(bins.width, WIDTH)
        self.place = (bins.numbers - bins.numbers[0]) // round(self.width / bins.width)
        self.length = 2 << int(self.place[-1]).bit_length()
        spread = np.array([sums(self.place, line, self.length) for line in bins.totals])
        self.merged = spread[:, self.place] - bins.totals
        self.transform = np.fft.rfft(spread)
        # How far each bin's last neighbours lie beyond its first.
        padded = np.pad(bins.index, _NEIGHBOURS, constant_values=(-1e9, 1e9))
        at = np.arange(len(bins.index)) + _NEIGHBOURS
        first, last = (
            np.minimum(bins.index - padded[at - k], padded[at + k] - bins.index) for k in (1, _NEIGHBOURS)
        )
        self.gap = np.sqrt(last**2 - first**2)

    def _kernel(self, bandwidth: float) -> tuple[Floats, Floats]:
        z = np.fft.fftfreq(self.length, bandwidth / (self.length * self.width))
        kernel = np.exp(-np.minimum(z * z / 2, 100))
        kernel[0] = 0
        return z, kernel

    def _convolved(self, kernel: Floats, lines: slice) -> Floats:
        return np.fft.irfft(self.transform[lines] * np.fft.rfft(kernel), self.length)[:, self.place]

    def slopes(self, bandwidth: float) -> Floats:
        """Σ K'(s − s') total(s'), for every line."""
        z, kernel = self._kernel(bandwidth)
        return self._convolved(-z / bandwidth * kernel, slice(None))

    def others(self, bandwidth: float, pair: int) -> Floats:
        """Σ K(s − s') total(s'), for one pair of lines."""
        lines = slice(2 * pair, 2 * pair + 2)
        found = self._convolved(self._kernel(bandwidth)[1], lines) + self.merged[lines]
        totals = self.bins.totals[lines]
        thin = np.flatnonzero((found[1] < _THIN * totals[1].sum()) | (self.gap > _REACH * bandwidth))
        if len(thin):
            steps = np.delete(np.arange(-_NEIGHBOURS, _NEIGHBOURS + 1), _NEIGHBOURS)
            near = thin[:, None] + steps
            inside = (near >= 0) & (near < len(self.place))
            near = np.where(inside, near, thin[:, None])
            power = ((self.bins.index[near] - self.bins.index[thin, None]) / bandwidth) ** 2 / 2
            power = np.where(inside, power, 1e300)
            # However far the nearest bin lies, it keeps a weight, so that a lone row has an estimate.
            power -= np.maximum(power.min(axis=1, keepdims=True) - 200, 0)
            found[:, thin] = (totals[:, near] * np.exp(-power) * inside).sum(axis=2)
        return found
