"""Metadata, places, covariates and neighbours from further files, joined by id."""
