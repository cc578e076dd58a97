"""Speed, mixing, accuracy and memory: python -m scripts.benchmark [--only NAME ...].

`names` lists every benchmark, and says which function runs it.
"""
