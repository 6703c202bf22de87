"""How each estimator fits the tariff and the variance of the hidden risk."""

from collections.abc import Callable

from core.risk.catalogue import Estimator
from core.tariff.estimation.fit_shard import Estimate
from core.training.estimators import laws, panel
from core.variance.likelihood import PooledFits
from core.variance.link import Link

FITS: dict[Estimator, Callable[[type[Link], PooledFits], Estimate]] = {
    "pooled": lambda link, fits: link.estimate(fits),
    "panel_negative_binomial": lambda _, fits: panel.fit_likelihood(fits.tariff, laws.gamma_terms),
    "panel_lognormal": lambda _, fits: panel.fit_likelihood(fits.tariff, laws.lognormal_terms),
    "gee": lambda _, fits: panel.fit_gee(fits.tariff),
    "buhlmann_straub": lambda _, fits: fits.poisson,  # its variances come afterwards, from whole histories
    "predictive": lambda _, fits: fits.negative_binomial,  # and so do its link and its decay
}
