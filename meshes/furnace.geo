// A 2 x 1 plate with a cooled hole and three round heaters.
SetFactory("OpenCASCADE");
Rectangle(1) = {0, 0, 0, 2, 1};
Disk(2) = {1, 0.25, 0, 0.12};
Disk(3) = {0.35, 0.35, 0, 0.15};
Disk(4) = {1, 0.72, 0, 0.15};
Disk(5) = {1.65, 0.35, 0, 0.15};
BooleanDifference(6) = {Surface{1}; Delete;}{Surface{2}; Delete;};
BooleanFragments{Surface{6, 3, 4, 5}; Delete;}{}
Mesh.MeshSizeMax = 0.034;

e = 1e-3;
hole() = Curve In BoundingBox{0.8, 0.1, -e, 1.2, 0.4, e};
rim() = Abs(CombinedBoundary{Surface{:};});
rim() -= hole();
body() = Surface{:};
body() -= {3, 4, 5};
Physical Curve("rim", 1) = rim();
Physical Curve("hole", 2) = hole();
Physical Surface("left", 3) = {3};
Physical Surface("middle", 4) = {4};
Physical Surface("right", 5) = {5};
Physical Surface("body", 6) = body();
