// A 200 mm × 100 mm plate with two holes and three heaters. Mesh it with: gmsh -2 plate.geo
SetFactory("OpenCASCADE");
Rectangle(1) = {0, 0, 0, 0.06, 0.1};
Rectangle(2) = {0.06, 0, 0, 0.14, 0.1};
Disk(3) = {0.03, 0.025, 0, 0.01};
Disk(4) = {0.03, 0.075, 0, 0.01};
BooleanDifference(5) = { Surface{1}; Delete; }{ Surface{3, 4}; Delete; };
Rectangle(6) = {0.07, 0.015, 0, 0.015, 0.07};
Rectangle(7) = {0.11, 0.08, 0, 0.07, 0.012};
Rectangle(8) = {0.11, 0.008, 0, 0.07, 0.012};
Rectangle(9) = {0.105, 0.03, 0, 0.08, 0.04};
BooleanFragments{ Surface{2, 5:9}; Delete; }{}

e = 1e-5;
Physical Surface("steel", 1) = Surface In BoundingBox{-e, -e, -e, 0.06 + e, 1, e};
Physical Surface("aluminium", 2) = Surface In BoundingBox{0.06 - e, -e, -e, 1, 1, e};
Physical Surface("guard", 3) = {6};
Physical Surface("north", 4) = {7};
Physical Surface("south", 5) = {8};
Physical Surface("sample", 6) = {9};
Physical Curve("clamp", 11) = Curve In BoundingBox{-e, -e, -e, e, 1, e};
Physical Curve("bolts", 12) = Curve In BoundingBox{0.015, 0.01, -e, 0.045, 0.09, e};
Physical Curve("tip", 13) = Curve In BoundingBox{0.2 - e, -e, -e, 1, 1, e};
Mesh.MeshSizeMax = 0.012;
Mesh.MinimumCirclePoints = 16;
Mesh.ElementOrder = 2;
