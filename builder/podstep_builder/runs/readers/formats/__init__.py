"""A module for each format that has rules of its own. `known.py` lists them all."""
