"""Convex functions and sets, their oracles, and the calculus that combines them."""

from pymc_lift.convex.calculus import project_epigraph as project_epigraph
from pymc_lift.convex.calculus import prox_with_height as prox_with_height
from pymc_lift.convex.calculus import separate_by_subgradient as separate_by_subgradient
from pymc_lift.convex.calculus import separate_lifted as separate_lifted
from pymc_lift.convex.composites import elastic_net as elastic_net
from pymc_lift.convex.composites import fused_lasso as fused_lasso
from pymc_lift.convex.composites import total_variation as total_variation
from pymc_lift.convex.composites import trend_filter as trend_filter
from pymc_lift.convex.custom import CustomFunction as CustomFunction
from pymc_lift.convex.function import Function as Function
from pymc_lift.convex.functions import *  # noqa: F403
from pymc_lift.convex.sets import *  # noqa: F403
from pymc_lift.convex.sets.custom import separate_by_projection as separate_by_projection
from pymc_lift.convex.sums import Sum as Sum
from pymc_lift.convex.target import Term as Term
