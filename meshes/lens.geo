// Three named regions, for -initial groups: a square drop between two layers.
SetFactory("OpenCASCADE");
Rectangle(1) = {0, 0, 0, 1, 0.5};
Rectangle(2) = {0, 0.5, 0, 1, 0.5};
Rectangle(3) = {0.33, 0.33, 0, 0.34, 0.34};
BooleanFragments{ Surface{1, 2, 3}; Delete; }{}
drop[] = Surface In BoundingBox{0.3, 0.3, -1, 0.7, 0.7, 1};
below[] = Surface In BoundingBox{-1, -1, -1, 2, 0.51, 1};
above[] = Surface In BoundingBox{-1, 0.49, -1, 2, 2, 1};
below[] -= drop[];
above[] -= drop[];
Physical Surface("water") = {below[]};
Physical Surface("air") = {above[]};
Physical Surface("oil") = {drop[]};
Mesh.MeshSizeMin = 0.008;
Mesh.MeshSizeMax = 0.008;
