// A solid ring.
SetFactory("OpenCASCADE");
Torus(1) = {0, 0, 0, 0.5, 0.22};
Mesh.MeshSizeMin = 0.03;
Mesh.MeshSizeMax = 0.03;
