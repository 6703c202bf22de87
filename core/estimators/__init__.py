"""Estimators beside the main one: three ways to train on a panel, a challenger, and a test."""
