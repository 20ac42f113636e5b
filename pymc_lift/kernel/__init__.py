"""The sampler: proximal iterations, flights, scale updates and warm-up."""
