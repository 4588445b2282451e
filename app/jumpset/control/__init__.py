"""The control mesh as a weighted graph, and the values that a control may take.

Its subpackages hold what is special to one kind of control. Nothing here optimizes.
"""
