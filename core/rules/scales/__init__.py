"""Commercial bonus-malus scales: their levels, and how a policy moves between them."""
