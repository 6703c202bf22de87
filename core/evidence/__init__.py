"""The evidence for a model: diagnostics, backtests, its impact, monitoring, and analyses of scales."""
