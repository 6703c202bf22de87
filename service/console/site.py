"""This module gathers the console's pages, and the API's routes for reports."""

from service.console.pages import (
    bills,
    comparisons,
    desk,
    entrance,
    jobs,
    models,
    policies,
    portfolios,
    renewals,
    reviews,
    rules,
    schedules,
    training,
    upkeep,
    uploads,
)

_SUBJECTS = (
    entrance,
    portfolios,
    uploads,
    upkeep,
    training,
    jobs,
    models,
    rules,
    schedules,
    comparisons,
    reviews,
    renewals,
    policies,
    bills,
    desk,
)
routes = (
    *models.api.routes,
    *reviews.api.routes,
    *(page for subject in _SUBJECTS for page in subject.router.routes),
)
