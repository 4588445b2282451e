"""The control mesh as a weighted graph, and the values a control may take."""
