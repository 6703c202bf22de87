"""This package judges a model: diagnostics, backtests, reviews, impact, monitoring and analyses of scales."""
