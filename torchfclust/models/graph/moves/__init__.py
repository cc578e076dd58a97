"""The graph partition's Gibbs and Metropolis-Hastings moves."""
