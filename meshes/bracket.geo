// The space for a bracket: bolted to a wall at x = 0, with a pin through its far end.
SetFactory("OpenCASCADE");
Box(1) = {0, 0, 0, 2, 0.6, 1};
Cylinder(2) = {1.75, -1, 0.3, 0, 3, 0, 0.12};
BooleanDifference(3) = {Volume{1}; Delete;}{Volume{2}; Delete;};
Mesh.MeshSizeMin = 0.095;
Mesh.MeshSizeMax = 0.095;

e = 1e-3;
Physical Surface("wall", 1) = Surface In BoundingBox{-e, -e, -e, e, 0.6 + e, 1 + e};
Physical Surface("pin", 2) = Surface In BoundingBox{1.6, -e, 0.1, 1.9, 0.6 + e, 0.5};
Physical Volume("space", 3) = {3};
