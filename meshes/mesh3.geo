// Mesh 3 of Kay and Styles: the unit square, Mesh 1 refined 2 time(s). The same as -mesh_level 3.
Include "mesh2.geo";
RefineMesh;
