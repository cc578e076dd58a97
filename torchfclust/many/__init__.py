"""Thousands of small, independent data sets, fitted in shared batches. It names no model."""
