"""Hierarchical approximate POD (HAPOD): each run is compressed alone, and the results are merged.

Himpe, Leibner and Rave, SIAM J. Sci. Comput. 40(5), 2018.
"""
