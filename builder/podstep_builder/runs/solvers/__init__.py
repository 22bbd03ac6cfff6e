"""Runs that the builder solves itself, by a Python function or by any program."""
