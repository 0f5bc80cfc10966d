"""Custom floating-point formats and correctly rounded arithmetic in them."""

from emufloat import scalar
from emufloat.arithmetic import Arithmetic, chop
from emufloat.events import EventError
from emufloat.formats import Format

__all__ = ["Arithmetic", "EventError", "Format", "chop", "scalar"]
