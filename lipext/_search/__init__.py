"""Methods that propose a point. Only a certificate in `_trusted` decides whether it is used.

`newton` serves terms with a closed form. `cutting_plane`, `cone_programs` and `subgradient` serve
any loss, through `backends` and `dual_active_set`. `quadratics` and `projections` serve the
domains. Each runs behind `_trusted/guard.py`, and a plain method takes over if it fails.
"""
