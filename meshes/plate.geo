// A 2 x 1 plate with a round hole. Its left quarter is "heater" and the rest is "body".
SetFactory("OpenCASCADE");
Rectangle(1) = {0, 0, 0, 0.5, 1};
Rectangle(2) = {0.5, 0, 0, 1.5, 1};
Disk(3) = {1.25, 0.5, 0, 0.2};
BooleanDifference(4) = {Surface{2}; Delete;}{Surface{3}; Delete;};
BooleanFragments{Surface{1, 4}; Delete;}{}
Mesh.MeshSizeMax = 0.1;

e = 1e-3;
Physical Curve("left", 1) = Curve In BoundingBox{-e, -e, -e, e, 1 + e, e};
Physical Curve("right", 2) = Curve In BoundingBox{2 - e, -e, -e, 2 + e, 1 + e, e};
Physical Curve("hole", 3) = Curve In BoundingBox{1, 0.25, -e, 1.5, 0.75, e};
Physical Surface("heater", 4) = {1};
Physical Surface("body", 5) = {4};
