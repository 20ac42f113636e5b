"""The shape of a target: equalities, an interior point, properness, the mode and the metric."""
