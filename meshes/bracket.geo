// The space for a bracket: bolted to a wall at x = 0, with a sleeve for a pin at its far end.
SetFactory("OpenCASCADE");
Box(1) = {0, 0, 0, 2, 0.6, 1};
Cylinder(2) = {1.72, 0, 0.3, 0, 0.6, 0, 0.19};
Cylinder(3) = {1.72, 0, 0.3, 0, 0.6, 0, 0.1};
BooleanDifference(4) = {Volume{1}; Delete;}{Volume{2};};
BooleanDifference(5) = {Volume{2}; Delete;}{Volume{3}; Delete;};
BooleanFragments{Volume{4, 5}; Delete;}{}
Mesh.MeshSizeMin = 0.095;
Mesh.MeshSizeMax = 0.095;

e = 1e-3;
Physical Surface("wall", 1) = Surface In BoundingBox{-e, -e, -e, e, 0.6 + e, 1 + e};
Physical Surface("pin", 2) = Surface In BoundingBox{1.6, -e, 0.18, 1.84, 0.6 + e, 0.42};
Physical Volume("space", 3) = {4};
Physical Volume("sleeve", 4) = {5};
