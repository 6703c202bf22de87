"""The variance links, by the name that the option `variance` gives them."""

from typing import Literal

from core.variance.constant import ConstantLink
from core.variance.kernel import KernelLink
from core.variance.link import Link, LinkParameters
from core.variance.power import NegativeBinomialLink, PowerLink

Variance = Literal["power", "negative_binomial", "constant", "kernel"]
LINKS: dict[Variance, type[Link]] = {
    "power": PowerLink,
    "negative_binomial": NegativeBinomialLink,
    "constant": ConstantLink,
    "kernel": KernelLink,
}


def link_of(name: Variance, parameters: LinkParameters) -> Link:
    """The link that a model's document describes. A ValueError says what the document lacks."""
    edges = parameters.prior_frequency_range
    if edges and not 0 < edges[0] <= edges[1]:
        raise ValueError(
            f"`prior_frequency_range` is {list(edges)}: give a positive lowest, then the highest"
        )
    absent = [needed for needed in LINKS[name].needs if getattr(parameters, needed) is None]
    if not absent:
        return LINKS[name].of(parameters)
    # Data with no hidden risk give no link to fit, whichever was asked for.
    if parameters.sigma2 == 0 and parameters.a is None and parameters.e is None:
        return ConstantLink(0.0)
    raise ValueError(f"the variance {name!r} rates with `{absent[0]}`: give it")
