"""How a loss depends on the weights: through which affine forms, and in which pieces.

All of it is judged from the loss and the shapes of a record's fields, which are public. It decides
which function is minimised, and so the accuracy. The kernel bounds that function whatever it is.
"""
