"""The tariff, which turns a period's rating factors into its prior frequency."""
