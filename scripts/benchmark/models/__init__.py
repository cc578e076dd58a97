"""The cost of each model's sweep, beside the sampler of its paper where there is one."""
