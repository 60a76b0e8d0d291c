"""Newton's method and its certificate, for terms whose gradients have a closed form."""

from lipext.solvers._closed_form.certificate import distance_floor
from lipext.solvers._closed_form.newton import check_dim, minimize
from lipext.solvers._closed_form.objective import Limits, Objective

__all__ = ["Limits", "Objective", "check_dim", "distance_floor", "minimize"]
