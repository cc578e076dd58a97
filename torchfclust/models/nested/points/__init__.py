"""The observations as points z = (x, y), and what is estimated from them before sampling."""
