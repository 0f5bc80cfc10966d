"""Custom floating-point formats and correctly rounded arithmetic in them."""

from emufloat import scalar
from emufloat.arithmetic import Arithmetic
from emufloat.arrays import array
from emufloat.chopping import chop
from emufloat.encoding import decode, encode
from emufloat.events import EventError
from emufloat.formats import Format
from emufloat.pychop_interface import Chop

__version__ = "0.2.0"
__all__ = [
    "Arithmetic",
    "Chop",
    "EventError",
    "Format",
    "array",
    "chop",
    "decode",
    "encode",
    "scalar",
]
