"""What every variance link offers. A link gives σ²(λ), the hidden risk's variance at a prior frequency."""

from abc import ABC, abstractmethod
from typing import ClassVar, Self

from pydantic import Field

from core.errors import Notice
from core.frozen import Frozen
from core.numerics.masks import Number
from core.tariff.estimation.fit_shard import Estimate
from core.variance.curve import KernelCurve
from core.variance.likelihood import PooledFits


class LinkParameters(Frozen):
    """The fields of a model's document that the links read."""

    a: float | None = Field(None, ge=1e-12, description="The hidden risk has variance `λ^e / a`.")
    e: float | None = Field(None, ge=-3, le=3)
    sigma2: float | None = Field(
        None, ge=0, le=1e12, description="The constant variance; 0 if there is none."
    )
    prior_frequency_range: tuple[float, float] | None = Field(None, description="The link is flat beyond it.")
    kernel: KernelCurve | None = None


class Link(ABC):
    """A variance link with its parameters. The class methods fit it and read it from a document."""

    label: ClassVar[str]
    formula: ClassVar[str]  # completes "It rates with the variance …"
    needs: ClassVar[tuple[str, ...]]  # the parameters that a document must give

    @classmethod
    @abstractmethod
    def of(cls, parameters: LinkParameters) -> Self:
        """Makes the link from a document that has all that it `needs`. A ValueError refuses the document."""

    @classmethod
    def estimate(cls, fits: PooledFits) -> Estimate:
        """The fit from which a model with this link takes its `beta`, `a` and `e`."""
        return fits.poisson

    @classmethod
    def further_parameters(cls, fits: PooledFits, calibration: float) -> dict[str, object]:
        """Fits whatever else the link stores, by the name of its field in `LinkParameters`."""
        return {}

    @abstractmethod
    def at(self, frequency: Number) -> Number:
        """The variance at one prior frequency, before calibration, or at each of an array of them."""

    @property
    def constant(self) -> float | None:
        """The variance if it is the same at every frequency, else None."""
        return None

    @property
    def implied_parameters(self) -> dict[str, float]:
        """The parameters that the link fixes, which a loaded document need not state."""
        return {}

    @property
    def loading_warnings(self) -> list[Notice]:
        """What to say about parameters that were fitted elsewhere."""
        return []
