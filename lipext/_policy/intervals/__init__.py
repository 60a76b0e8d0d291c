"""Standard errors: further rounds in whitened coordinates, and their sandwich.

The default fit is the start. Then each loss is treated as an estimating equation whose bias is
small beside its error, and is allowed for. *Scarcity* is d^2.5/(nε) for d weights: about the
spectral norm of the noise in a whitened Hessian that gets all of ε.
"""
