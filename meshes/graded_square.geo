// The unit square, with cells that grow from 0.004 at its bottom to 0.05, for -adapt.
SetFactory("OpenCASCADE");
Rectangle(1) = {0, 0, 0, 1, 1};
Field[1] = Box;
Field[1].XMax = 1;
Field[1].VIn = 0.004;
Field[1].VOut = 0.05;
Field[1].Thickness = 0.184;
Background Field = 1;
Mesh.MeshSizeExtendFromBoundary = 0;
