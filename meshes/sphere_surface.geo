// The surface of the unit sphere.
SetFactory("OpenCASCADE");
DefineConstant[size = 0.02];
Sphere(1) = {0, 0, 0, 1};
Delete { Volume{1}; }
Mesh.MeshSizeMin = size;
Mesh.MeshSizeMax = size;
