// A plate with two round holes.
SetFactory("OpenCASCADE");
Rectangle(1) = {0, 0, 0, 1.6, 1, 0.15};
Disk(2) = {0.45, 0.6, 0, 0.2};
Disk(3) = {1.15, 0.38, 0, 0.15};
BooleanDifference{ Surface{1}; Delete; }{ Surface{2, 3}; Delete; }
Mesh.MeshSizeMin = 0.012;
Mesh.MeshSizeMax = 0.012;
