"""Backtests fit on earlier periods, and score the predictions of a later one."""
