"""Side files: metadata, coordinates, covariates and neighbours, joined to the curves by id."""
