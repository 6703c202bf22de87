"""The rating pipeline: history → prediction → rules → quote, for one policy and for a table.

Read the pieces of the engine in this order, and then `engine.py`.

1. `history/timeline.py`: a policy resolved once, into closed periods, terms and claims, on whole-number time.
2. `history/viewpoint.py`: the day that is rated, and what is known on it.
3. `history/scope.py`: the days and claims that count. A rule narrows it, and gives its reason.
4. `rules/contract.py`: a model's rules in their order.
5. `rating/experience.py`: what each period was expected to claim, and did.
6. `rating/billing.py`: what a term was charged, which is all that the next renewal needs of it.
7. `rating/schedule.py`: which model rates which term.
8. `history/ledger.py`: the claims that an accepted quote knew, and so which of today's are settled.
"""
