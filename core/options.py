"""What a user may ask of a training, and which requests make no sense."""

from typing import Any, Self

from pydantic import Field, ValidationError, model_validator

from core.history.definition import Definition
from core.risk.catalogue import (
    AMOUNTS_ESTIMATOR,
    DEFAULT_ESTIMATOR,
    ESTIMATORS,
    EXTENSIONS,
    OWN_VARIANCES,
    Estimator,
    check_combination,
    check_target,
    required_variance,
)
from core.rules.options import RuleOptions, check_rules
from core.tariff.options import TariffOptions, check_tariff_options, invalid_options
from core.variance.catalogue import Variance


class TrainingOptions(RuleOptions, TariffOptions):
    """All that can be asked of a training."""

    variance: Variance = Field(
        "power",
        description="How the hidden risk varies with the prior frequency. "
        "With `groups` or `claim_types`, the default is `constant`.",
    )
    rebalance: bool | None = Field(
        None, description="Fit `calibration`. By default only for your own tariff."
    )
    decay: bool = Field(False, description="Older claims count less.")
    auto: bool = Field(False, description="Choose the options by validation within the training periods.")
    estimator: Estimator = Field(
        DEFAULT_ESTIMATOR,
        description="`buhlmann_straub` is for amounts, and for counts that are not Poisson. "
        "`predictive` fits the link and the decay that best predict each period from earlier ones.",
    )
    given_scale: bool = Field(
        False,
        description="Fit the Poisson tariff around the `scale` in `rules`, so that no class pays twice.",
    )
    claim_types: bool = Field(False, description="A coefficient for each claim type.")
    groups: bool = Field(False, description="Members of a fleet or household inform each other.")
    costs: bool = Field(False, description="Cost and pure-premium coefficients.")
    losses: bool = Field(
        False, description="The distribution of a policy's losses. It makes `counted` count per accident."
    )

    @model_validator(mode="before")
    @classmethod
    def _losses_count_per_accident(cls, given: Any) -> Any:
        if isinstance(given, dict) and given.get("losses"):
            counted = given.get("counted") or {}
            if isinstance(counted, dict):
                return given | {"counted": {"per_accident": True} | counted}
        return given

    @model_validator(mode="before")
    @classmethod
    def _variance_follows_other_options(cls, given: Any) -> Any:
        if isinstance(given, dict) and given.get("target") == "amount":
            given = {"estimator": AMOUNTS_ESTIMATOR} | given
        if (
            isinstance(given, dict)
            and (estimator := str(given.get("estimator", DEFAULT_ESTIMATOR))) in ESTIMATORS
        ):
            if required := required_variance(estimator):
                return {"variance": required.name} | given
            if any(given.get(name) is True for name in OWN_VARIANCES):
                return {"variance": "constant"} | given
        return given

    @model_validator(mode="after")
    def _options_combine(self) -> Self:
        if self.target == "amount" and not self.fits_dispersion:
            raise ValueError(
                f"the estimator {self.estimator!r} needs counts of claims: for amounts, leave `estimator` out"
            )
        if self.rebalance and self.fits_dispersion:
            raise ValueError(f"the estimator {self.estimator!r} finds its own level: leave `rebalance` out")
        if self.losses and not (self.counted and self.counted.per_accident):
            raise ValueError("`losses` counts per accident: leave `per_accident` out of `counted`")
        if self.given_scale and not (self.rules and self.rules.scale):
            raise ValueError("`given_scale` fits the tariff around a scale: name one as `scale` in `rules`")
        if self.given_scale and self.claim_types:
            raise ValueError("`claim_types` has tariffs of its own, which `given_scale` cannot fit: drop one")
        check_combination(self.estimator, self.extensions)
        check_target(self.target, self.cap, self.extensions)
        required = required_variance(self.estimator)
        if required and required.name != self.variance:
            raise ValueError(
                f"{required.reason}, so it cannot be combined with the variance {self.variance!r}: "
                "leave `variance` out"
            )
        return self

    @property
    def extensions(self) -> list[str]:
        """The options that are on, among `decay`, `claim_types`, `groups`, `costs` and `losses`."""
        return [name for name in EXTENSIONS if getattr(self, name)]

    @property
    def fits_dispersion(self) -> bool:
        """Whether the estimator fits the dispersion, where the others take claims as Poisson counts."""
        return ESTIMATORS[self.estimator].fits_dispersion

    @property
    def fits_decay(self) -> bool:
        """Whether the estimator fits the decay together with the link, around a rebalanced tariff."""
        return ESTIMATORS[self.estimator].fits_decay

    def with_target(self, definition: Definition) -> Self:
        """These options, rating amounts if they name no target and the portfolio has no counts of claims."""
        if self.target or not definition.has_amounts_only:
            return self
        return self.on_amounts("This portfolio has amounts and no counts of claims")

    def on_amounts(self, reason: str) -> Self:
        """These options with the target `amount`. The `reason` for that opens any refusal."""
        try:
            return self.model_validate(self.model_dump(exclude_unset=True) | {"target": "amount"})
        except ValidationError as error:
            why = error.errors()[0]["msg"].removeprefix("Value error, ")
            raise invalid_options(f"{reason}, and {why}.") from None


def check_options(options: TrainingOptions, definition: Definition) -> None:
    """Refuses what cannot work on this portfolio, without reading its history."""
    check_tariff_options(options, definition)
    check_rules(options, definition)
    options, columns, claims = options.with_target(definition), definition.columns, definition.claim_columns
    if options.cap is not None and options.target is None:
        raise invalid_options('Only amounts have a `cap`: add `"target": "amount"`, or leave it out.')
    if options.target == "amount" and not (columns.amount or (claims and claims.cost)):
        raise invalid_options(
            "The target 'amount' needs an `amount` column, or claims that have a `cost` column."
        )
    if options.given_scale and options.target == "amount":
        raise invalid_options("`given_scale` fits a tariff of claims, and the target is 'amount': drop one.")
    if options.groups and not columns.group:
        raise invalid_options(
            "`groups` needs to know each policy's group: give the portfolio a `group` column."
        )
    if options.claim_types and not (definition.type_columns or (claims and claims.type)):
        raise invalid_options(
            "`claim_types` needs several `claims` columns, or claims that have a `type` column."
        )
    if options.losses and not (claims and claims.cost):
        raise invalid_options("`losses` needs claims that have a `cost` column: name it in `claim_columns`.")
    if options.costs and not (claims and (claims.cost or claims.severe)):
        raise invalid_options(
            "`costs` needs claims that have a `cost` or `severe` column: name it in `claim_columns`."
        )
