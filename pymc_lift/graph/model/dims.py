"""The transforms of `pymc.dims`, as transforms of plain tensors."""

import pytensor.tensor as pt
from pymc.distributions import transforms

from pymc_lift.graph.tensors.dims import has_dims, named_like, plain
from pymc_lift.graph.tensors.nodes import Node


class Undimmed(transforms.Transform):
    """A transform of a tensor with named dimensions, applied to a plain one."""

    def __init__(self, transform: transforms.Transform, rv: Node, value_var: Node) -> None:
        self.transform, self.name = transform, transform.name
        self.natural, self.stored = rv.type(), value_var.type()

    def forward(self, value: Node, *_: Node) -> Node:
        """Map from the natural space to PyMC's."""
        stored = self.transform.forward(named_like(value, self.natural))
        return plain(stored.transpose(*self.stored.dims))

    def backward(self, value: Node, *_: Node) -> Node:
        """Map from PyMC's space to the natural one."""
        natural = self.transform.backward(named_like(value, self.stored))
        return plain(natural.transpose(*self.natural.dims))

    def log_jac_det(self, value: Node, *_: Node) -> Node:
        """Return the logarithm of the Jacobian determinant of `backward`."""
        return plain(self.transform.log_jac_det(named_like(value, self.stored)))


def plain_transform(
    transform: transforms.Transform | None, rv: Node, value_var: Node
) -> transforms.Transform | None:
    """Return the transform that does the same to the plain form of a variable."""
    if transform is None or not has_dims(rv):
        return transform
    dims = rv.type.dims
    cls = type(transform)
    if cls.__name__ == "ChainedTransform":
        chain = [plain_transform(each, rv, value_var) for each in transform.transform_list]
        return transforms.ChainedTransform(chain)
    name = cls.__name__ if cls.__module__.startswith("pymc.") and value_var.dims == dims else ""
    if name in ("LogTransform", "LogOddsTransform"):
        return transforms.log if name == "LogTransform" else transforms.logodds
    if name == "SimplexTransform" and transform.core_dim == dims[-1]:
        return transforms.simplex
    if name == "ZeroSumTransform":
        return transforms.ZeroSumTransform([dims.index(dim) - len(dims) for dim in transform.dims])
    if name == "IntervalTransform":
        bounds = [
            pt.constant(end.data).dimshuffle(
                [end.dims.index(dim) if dim in end.dims else "x" for dim in dims]
            )
            for end in (transform.lower, transform.upper)
        ]
        return transforms.Interval(bounds_fn=lambda *_: bounds)
    return Undimmed(transform, rv, value_var)
