"""Convex quadratics minimised over a set: the Newton steps of every solver. Nothing is proved.

Each domain picks one of these in `_descend`, and projects the answer.
"""
