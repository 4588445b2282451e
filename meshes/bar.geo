// A 2 x 1 x 1 bar. Its left quarter is "heater" and the rest is "body".
SetFactory("OpenCASCADE");
Box(1) = {0, 0, 0, 0.5, 1, 1};
Box(2) = {0.5, 0, 0, 1.5, 1, 1};
BooleanFragments{Volume{1, 2}; Delete;}{}
MeshSize{PointsOf{Volume{:};}} = 0.35;

e = 1e-3;
Physical Surface("left", 1) = Surface In BoundingBox{-e, -e, -e, e, 1 + e, 1 + e};
Physical Surface("right", 2) = Surface In BoundingBox{2 - e, -e, -e, 2 + e, 1 + e, 1 + e};
Physical Volume("heater", 4) = {1};
Physical Volume("body", 5) = {2};
