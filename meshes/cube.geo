// The paper's 3D grids have 21, 26, 31 or 41 nodes a side: gmsh -3 -setnumber nodes 41 cube.geo
// The nodes are those of -dim 3 -mesh_level 1..4; gmsh splits the cubes into tetrahedra in its own way.
DefineConstant[nodes = 21];
Point(1) = {-0.5, -0.5, -0.5};
edge[] = Extrude {1, 0, 0} { Point{1}; Layers{nodes - 1}; };
face[] = Extrude {0, 1, 0} { Curve{edge[1]}; Layers{nodes - 1}; };
Extrude {0, 0, 1} { Surface{face[1]}; Layers{nodes - 1}; }
