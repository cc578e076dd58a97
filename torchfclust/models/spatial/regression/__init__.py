"""The regression within a region: its data, coefficient functions and variances."""
