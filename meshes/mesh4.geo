// Mesh 4 of Kay and Styles: the unit square, Mesh 1 refined 3 time(s). The same as -mesh_level 4.
Include "mesh3.geo";
RefineMesh;
