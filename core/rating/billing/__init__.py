"""The steps of rating that follow a contract: windows, the replay of earlier renewals, and billed scales."""
