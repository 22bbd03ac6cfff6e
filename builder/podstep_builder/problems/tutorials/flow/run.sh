#!/bin/sh
set -e
# Where Debian's package is, unless your own installation has been sourced.
export WM_PROJECT_DIR="${WM_PROJECT_DIR:-/usr/share/openfoam}"
blockMesh
icoFoam
