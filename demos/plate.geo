// A plate with a hole and a round inclusion. To mesh it: gmsh -2 plate.geo -o plate.msh
SetFactory("OpenCASCADE");
Rectangle(1) = {0, 0, 0, 2, 1};
Disk(2) = {0.5, 0.5, 0, 0.2};
Disk(3) = {1.35, 0.5, 0, 0.3};
BooleanDifference(4) = {Surface{1}; Delete;}{Surface{2}; Delete;};
BooleanFragments{Surface{4, 3}; Delete;}{}
Physical Surface("plate", 1) = {4};
Physical Surface("inclusion", 2) = {3};
Physical Curve("left", 1) = Curve In BoundingBox{-0.1, -0.1, -1, 0.1, 1.1, 1};
Physical Curve("hole", 2) = Curve In BoundingBox{0.2, 0.2, -1, 0.8, 0.8, 1};
Mesh.MeshSizeMax = 0.045;
Mesh.MeshSizeFromCurvature = 56;
Mesh.Binary = 1;
