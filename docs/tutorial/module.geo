// A power module in millimetres: two transistors and a diode, on a substrate of aluminium nitride, on a copper base.
SetFactory("OpenCASCADE");
Box(1) = {0, 0, 0, 44, 28, 4};    // base
Box(2) = {4, 4, 4, 36, 20, 1.5};  // substrate
Box(3) = {7, 9, 5.5, 10, 10, 1};  // dies
Box(4) = {19, 10, 5.5, 8, 8, 1};
Box(5) = {31, 11, 5.5, 6, 6, 1};
BooleanFragments{ Volume{:}; Delete; }{}

Physical Volume("copper", 1) = {1};
Physical Volume("nitride", 2) = {2};
Physical Volume("silicon", 3) = {3:5};
Physical Volume("T1", 4) = {3};
Physical Volume("T2", 5) = {4};
Physical Volume("diode", 6) = {5};

e = 1e-3;
bottom() = Surface In BoundingBox{-e, -e, -e, 44 + e, 28 + e, e};
rest() = Abs(CombinedBoundary{ Volume{:}; });
rest() -= {bottom()};
Physical Surface("water", 11) = {bottom()};
Physical Surface("air", 12) = {rest()};

Mesh.MeshSizeMin = 4;
Mesh.MeshSizeMax = 5;
