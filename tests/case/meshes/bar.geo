// The bar [0, 2] × [0, 1] (× [0, 1]) in two halves. make.sh turns it into the meshes beside it.
DefineConstant[ solid = 0, quads = 0, groups = 1 ];
SetFactory("OpenCASCADE");
e = 1e-5;
If (solid)
  Box(1) = {0, 0, 0, 1, 1, 1};
  Box(2) = {1, 0, 0, 1, 1, 1};
  Coherence;
  Physical Volume("cuivré", 1) = {1};
  Physical Volume(2) = {2};
  Physical Volume("both", 3) = {1, 2};
  Physical Surface("wall", 11) = Surface In BoundingBox{-e, -e, -e, e, 2, 2};
  Physical Surface(12) = Surface In BoundingBox{2 - e, -e, -e, 3, 2, 2};
  Physical Surface("seam", 13) = Surface In BoundingBox{1 - e, -e, -e, 1 + e, 2, 2};
Else
  Rectangle(1) = {0, 0, 0, 1, 1};
  Rectangle(2) = {1, 0, 0, 1, 1};
  Coherence;
  Point(99) = {5, 5, 0};
  If (groups == 1)
    Physical Surface("cuivré", 1) = {1};
    Physical Surface(2) = {2};
    Physical Surface("both", 3) = {1, 2};
  EndIf
  If (groups)
    Physical Curve("wall", 11) = Curve In BoundingBox{-e, -e, -e, e, 2, e};
    Physical Curve(12) = Curve In BoundingBox{2 - e, -e, -e, 3, 2, e};
    Physical Curve("seam", 13) = Curve In BoundingBox{1 - e, -e, -e, 1 + e, 2, e};
    Physical Point("probe", 21) = {99};
  EndIf
EndIf
If (quads)
  Transfinite Curve{:} = 3;
  Transfinite Surface{:};
  Recombine Surface{:};
  Transfinite Volume{:};
EndIf
Mesh.MeshSizeMin = 0.6 + solid;
Mesh.MeshSizeMax = 0.6 + solid;
