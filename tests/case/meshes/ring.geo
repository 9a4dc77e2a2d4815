// The unit disc, with a core of half its radius.
SetFactory("OpenCASCADE");
Disk(1) = {0, 0, 0, 1};
Disk(2) = {0, 0, 0, 0.5};
BooleanFragments{ Surface{1, 2}; Delete; }{}
Physical Surface("core", 1) = {2};
Physical Surface("shell", 2) = {3};
Physical Curve("rim", 11) = Abs(CombinedBoundary{ Surface{:}; });
Mesh.MeshSizeMax = 0.45;
