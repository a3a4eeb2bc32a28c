"""Methods that move a Gaussian, or Gaussian particles, towards a target.

``Whitened`` is the default and needs no tuning. The others are the paper's schemes and Diao et
al.'s: they take exactly the steps that they are given.
"""

from ._forward_backward import ForwardBackward
from ._jko import JKO
from ._runge_kutta import RungeKutta
from ._sgd import SGD
from ._whitened import Whitened

__all__ = ["JKO", "SGD", "ForwardBackward", "RungeKutta", "Whitened"]
