"""All of the console's routes."""

from service.console.pages import comparisons, entrance, jobs, models, policies, portfolios, uploads

routes = (
    *models.routes,
    *entrance.pages,
    *portfolios.pages,
    *uploads.pages,
    *jobs.pages,
    *models.pages,
    *policies.pages,
    *comparisons.pages,
)
