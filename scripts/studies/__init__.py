"""Rerun the studies that the manual reports: python -m scripts.studies NAME ...

`command` lists every study, and says which function runs it.
"""
