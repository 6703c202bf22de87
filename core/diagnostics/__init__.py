"""The evidence for a model: diagnostics of its fit, backtests, its impact on the book, and monitoring."""

from core.diagnostics.routine import diagnose

__all__ = ["diagnose"]
