"""A model's charts, which are the console's, as matplotlib figures."""

import io

from matplotlib.figure import Figure

from core.errors import InputError
from core.interface import nearest
from service.console.charts import model_charts, one_way_charts, plots
from service.console.charts.chart import Chart, Series
from service.console.reports.report import Dossier
from service.console.writing import digits

_CLAIMS_DRAWN = 4


def _bonus_malus(dossier: Dossier) -> Chart:
    table = dossier.table
    columns = zip(table.headings, zip(*table.coefficients.values(), strict=True), strict=True)
    return Chart(
        f"Bonus-malus at a prior {dossier.model.outcome.rate_name} of {digits(table.prior_frequency)}",
        "",
        list(table.coefficients),
        "Years of history, with all claims in the last",
        "Coefficient",
        [Series(heading, values, "marked") for heading, values in columns][:_CLAIMS_DRAWN],
        reference=1,
        whole_x=True,
        from_zero=True,
    )


def _chart(dossier: Dossier, what: str) -> Chart:
    model, found, factors = dossier.model, dossier.diagnostics, dossier.model.definition.factors
    if what not in (known := [*factors, "variance", "bonus_malus"]):
        raise InputError("unknown_plot", f"There is no plot {what!r}: {nearest(str(what), known)}")
    if what == "bonus_malus" and what not in factors:
        return _bonus_malus(dossier)
    if found is None:
        raise InputError(
            "no_diagnostics",
            f"The plot {what!r} needs the rows that the model was trained on: give them to `load`.",
        )
    if what in factors:
        charts = (x for x in one_way_charts.observed_and_fitted(found, model) if x.title == what)
    else:
        charts = (x for x in model_charts.hidden_risk(found, model) if x.y_label == "Variance")
    if (chart := next(charts, None)) is None:
        raise InputError("nothing_to_plot", f"There is no plot of {what!r}, since all rows have one value.")
    return chart


def plot(dossier: Dossier, what: str) -> Figure:
    figure = plots.figure(_chart(dossier, what))

    def png() -> bytes:
        figure.savefig(image := io.BytesIO(), format="png")
        return image.getvalue()

    # A notebook shows a figure by itself only once pyplot has been used.
    vars(figure)["_repr_png_"] = png
    return figure
