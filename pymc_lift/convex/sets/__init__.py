"""The catalogue of convex sets: one line here for each."""

from pymc_lift.convex.sets.balls import L1Ball as L1Ball
from pymc_lift.convex.sets.balls import L2Ball as L2Ball
from pymc_lift.convex.sets.base import ConvexSet as ConvexSet
from pymc_lift.convex.sets.base import Intersection as Intersection
from pymc_lift.convex.sets.box import Box as Box
from pymc_lift.convex.sets.cones import PositiveSemidefinite as PositiveSemidefinite
from pymc_lift.convex.sets.cones import SecondOrderCone as SecondOrderCone
from pymc_lift.convex.sets.custom import CustomSet as CustomSet
from pymc_lift.convex.sets.ellipsoid import Ellipsoid as Ellipsoid
from pymc_lift.convex.sets.polytope import HalfSpaces as HalfSpaces
from pymc_lift.convex.sets.polytope import Hyperplanes as Hyperplanes
from pymc_lift.convex.sets.sequences import ConvexSequence as ConvexSequence
from pymc_lift.convex.sets.sequences import Monotone as Monotone
from pymc_lift.convex.sets.simplex import Simplex as Simplex
