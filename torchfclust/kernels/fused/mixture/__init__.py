"""A mixture's sweep, written once against `families.Family`."""
