"""Every name that the package takes from outside Numba's documented interface.

An upgrade that moves one of them fails here, at import. `linkage` also overrides private methods,
and falls back if they have changed.
"""

try:
    from numba.core import cgutils, codegen, compiler, event
    from numba.core.base import BaseContext
    from numba.core.ccallback import CFunc
    from numba.core.datamodel import DataModelManager
    from numba.core.dispatcher import Dispatcher
    from numba.core.typing import Context, Signature
    from numba.core.typing.templates import AttributeTemplate
    from numba.cpython.unsafe.numbers import leading_zeros, trailing_zeros
    from numba.misc.appdirs import user_cache_dir
    from numba.np.arrayobj import make_array, populate_array
except ImportError as error:
    raise ImportError(
        f"pymc-lift does not work with this version of Numba ({error}). Upgrade pymc-lift, or "
        "install an earlier Numba."
    ) from error

__all__ = [
    "AttributeTemplate",
    "BaseContext",
    "CFunc",
    "Context",
    "DataModelManager",
    "Dispatcher",
    "Signature",
    "cgutils",
    "codegen",
    "compiler",
    "event",
    "leading_zeros",
    "make_array",
    "populate_array",
    "trailing_zeros",
    "user_cache_dir",
]
