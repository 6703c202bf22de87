"""The power link, and the negative binomial link that is its case e = 0."""

from dataclasses import dataclass
from typing import ClassVar, Self

from core.errors import Notice
from core.numerics.masks import Number, least, most
from core.tariff.estimation.fit_shard import Estimate
from core.tariff.report import Parameters
from core.variance.likelihood import PooledFits
from core.variance.link import Link, LinkParameters


@dataclass(frozen=True)
class PowerLink(Link):
    """σ²(λ) = λ^e / a. Beyond the `edges` of the frequencies seen in training, it stays at its last value."""

    label = "Power link"
    formula = "λ^e / a"
    needs: ClassVar[tuple[str, ...]] = ("a", "e")

    a: float
    e: float
    edges: tuple[float, float] | None

    @classmethod
    def of(cls, parameters: LinkParameters) -> Self:
        assert parameters.a
        return cls(parameters.a, parameters.e or 0.0, parameters.prior_frequency_range)

    @classmethod
    def of_fit(cls, fit: Parameters) -> Self:
        """Makes the link of one of the fits that a training reports. It has no edges."""
        assert fit.a
        return cls(fit.a, fit.e or 0.0, None)

    @classmethod
    def estimate(cls, fits: PooledFits) -> Estimate:
        return fits.power_link

    def at(self, frequency: Number) -> Number:
        if self.edges:
            frequency = least(self.edges[1], most(self.edges[0], frequency))
        return frequency**self.e / self.a

    @property
    def constant(self) -> float | None:
        return None if self.e else 1 / self.a

    @property
    def loading_warnings(self) -> list[Notice]:
        message = "The model has no `prior_frequency_range`, so its variance link is not held at any edge."
        return [] if self.edges else [Notice(code="no_prior_frequency_range", message=message)]


class NegativeBinomialLink(PowerLink):
    """σ²(λ) = 1 / a, fitted by the usual negative binomial (NB2) likelihood."""

    label = "Negative binomial"
    formula = "1 / a"
    needs = ("a",)

    @classmethod
    def of(cls, parameters: LinkParameters) -> Self:
        if e := parameters.e:
            raise ValueError(f"`e` is {e}, but 'negative_binomial' has e = 0: use the variance 'power'")
        return super().of(parameters)

    @classmethod
    def estimate(cls, fits: PooledFits) -> Estimate:
        return fits.negative_binomial

    @property
    def implied_parameters(self) -> dict[str, float]:
        return {"e": 0.0}
