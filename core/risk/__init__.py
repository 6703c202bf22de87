"""The ways to predict a policy's hidden risk from its history, and the solver that they share."""
