"""Reading a PyMC model into convex terms and sets.

`model` copies the model's graph and splits it into factors, with help from `distributions`
and `transforms`. For a choice of `block`, `pieces` takes `monomials` out of each factor,
`reader` turns the rest into `forms` by the `rules`, and `terms` and `sets` sort those into
convex functions and constraints. `reading` keeps the result up to date.
"""

from pymc_lift.graph.changes import Change as Change
from pymc_lift.graph.entry import read_model as read_model
from pymc_lift.graph.reading import Reading as Reading
