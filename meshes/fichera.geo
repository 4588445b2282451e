// Fichera's corner: the cube (-1, 1)^3 without the octant (0, 1)^3.
SetFactory("OpenCASCADE");
Box(1) = {-1, -1, -1, 2, 2, 2};
Box(2) = {0, 0, 0, 1, 1, 1};
BooleanDifference(3) = {Volume{1}; Delete;}{Volume{2}; Delete;};
MeshSize{PointsOf{Volume{3};}} = 0.45;

e = 1e-3;
notch() = Surface In BoundingBox{-e, -e, -e, 1 + e, 1 + e, 1 + e};
outer() = Surface{:};
outer() -= notch();
Physical Surface("notch", 1) = {notch()};
Physical Surface("outer", 2) = {outer()};
Physical Volume("domain", 3) = {3};
