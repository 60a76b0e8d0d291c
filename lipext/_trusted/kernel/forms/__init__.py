"""Terms that depend on the weights through a few affine forms.

Policy describes each row's loss by numbers, which may be anything. Each class here makes of them a
convex term whose gradient g and Hessian H obey the step's limits everywhere:

    ‖g‖ ≤ C,    tr H ≤ β,    tr H ≤ β·(1 − ‖g‖/C)/θ.

The rank of H may exceed one, so an objective step must have free curvature. Rounding stays within
the certificate's `slope_error` for up to `MOST_FORMS` forms. `MARGIN` covers that of the limits.
"""
