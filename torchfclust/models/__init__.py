"""The built-in models, one in each folder. `api.builtin` registers them."""
