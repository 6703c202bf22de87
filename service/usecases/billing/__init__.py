"""From an offer to a bill: statuses, decisions, acceptances, terms, corrections and explanations."""
