"""The isotropic perimeter: links between nearby cells, whose cuts cost their true measure.

By Crofton's formula, the measure of an interface is proportional to the number of straight lines
that cross it. Here each line is a chain of links from boundary to boundary, so every interface
pays for each line whose ends it parts, however the cells are shaped and wherever it lies.
"""
