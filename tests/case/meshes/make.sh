#!/bin/sh
# Writes the meshes in this folder with Gmsh.
set -e
cd "$(dirname "$0")"
mesh() { name=$1; shift; gmsh -v 2 bar.geo -o "$name.msh" "$@"; }
for version in 22 41; do
  mesh ascii$version -2 -format msh$version
  mesh binary$version -2 -format msh$version -bin
done
mesh save-all -2 -save_all
mesh second-order -2 -order 2
mesh quadrilaterals -2 -setnumber quads 1
mesh solid -3 -setnumber solid 1 -bin
mesh no-groups -2 -setnumber groups 0
mesh only-curves -2 -setnumber groups 2
mesh hexahedra -3 -setnumber solid 1 -setnumber quads 1
mesh surface -2 -setnumber solid 1
for order in 1 2 4; do
  gmsh -v 2 ring.geo -2 -order $order -o ring-$order.msh
done
gmsh -v 2 ring.geo -2 -order 3 -o ring-3.mesh
gmsh -v 2 points.geo -2 -format msh22 -o points22.msh
gmsh -v 2 points.geo -2 -format msh41 -bin -o points41.msh
