// Mesh 2 of Kay and Styles: the unit square, Mesh 1 refined 1 time(s). The same as -mesh_level 2.
Include "mesh1.geo";
RefineMesh;
