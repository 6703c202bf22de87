"""This package judges a model by diagnostics, backtests, impact, monitoring and analyses of scales."""
