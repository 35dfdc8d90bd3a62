"""Adapt a mesh to the interfaces. The solver knows nothing of this, and sees only a new graph now and then.

Each cell of the coarse mesh is the *root* of a tree. Splitting a cell joins the midpoints of its edges, which gives
2**dim children on the next *level*. Each root has a *finest* level, at which its cells resolve an interface. Around the
interfaces, the *leaves* of the trees have that level, so the mesh there is the uniformly refined one. Further off,
leaves that touch differ by at most a level. A leaf with a *hanging* node in the middle of an edge is cut into a few
simplices, which makes the mesh conforming. Those are never refined further, so the angles stay bounded.

The mesh changes only where one phase is alone, so a change does not alter the state.

    patterns   how a simplex is split, and how a leaf with hanging nodes is cut
    roots      the coarse mesh, which every rank holds
    leaves     a rank's trees as a conforming mesh, and the numbers of its nodes
    marking    which cells to split
    remesh     the next mesh, and the transfer of values to it
    space      the P1 space on the leaves
    adapter    when and how a flow moves to another mesh
"""
