"""Builds the manual with Sphinx: the pages, the notebooks as stored, and a reference made from the docstrings."""
