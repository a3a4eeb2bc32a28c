"""Methods that move a Gaussian, or Gaussian particles, towards a target.

``Whitened`` is the default and needs no tuning. The others are the paper's schemes and Diao et
al.'s: they take exactly the steps that they are given.
"""

from ._fit.fixed_step.forward_backward import ForwardBackward
from ._fit.fixed_step.jko import JKO
from ._fit.fixed_step.runge_kutta import RungeKutta
from ._fit.fixed_step.sgd import SGD
from ._fit.whitened.method import Whitened

__all__ = ["JKO", "SGD", "ForwardBackward", "RungeKutta", "Whitened"]
