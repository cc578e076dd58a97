"""Rerun the studies of Ray and Mallick (2006). Their figures are printed in brackets."""
