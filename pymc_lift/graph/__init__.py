"""Reading a PyMC model into convex terms, sets and a smooth remainder.

`tensors` copies and evaluates the graph, and `model` splits it into factors. `curvature` proves
what is convex, `terms` turns a factor into functions and sets, and `joint` compiles the rest.
`assembly` builds the target from those, and `checks` compares it with the model.
"""

from pymc_lift.graph.assembly.changes import Change as Change
from pymc_lift.graph.assembly.entry import Listing as Listing
from pymc_lift.graph.assembly.entry import Reader as Reader
from pymc_lift.graph.assembly.entry import listed as listed
from pymc_lift.graph.assembly.entry import read_model as read_model
from pymc_lift.graph.assembly.reading import Reading as Reading
from pymc_lift.graph.model.coordinates import Point as Point
