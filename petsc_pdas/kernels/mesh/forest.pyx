"""The trees of cells that regular refinement makes from some cells of a coarse mesh, their *roots*.

``adapt/__init__.py`` describes the method. A cell has *local nodes*: its corners, and then the midpoints of its edges
in lexicographic order. The patterns of ``adapt/patterns.py`` list simplices by their local nodes.
"""

import numpy as np

cimport cython
from libc.stdint cimport uint8_t, uint64_t

# A midpoint has a tag if both ends of its edge have it.
cpdef enum:
    SHARED = 1  # Another rank may have the node, or a periodic side may repeat it.
    CURVED = 2  # It may lie on a curved edge or face of a root.
    OUTER = 4  # It may lie on the domain's boundary.

cpdef enum:
    MIXED = -1  # the label of a node that has several phases
    FINEST = 255  # A node that wants this level wants the finest of every root.

cdef enum:
    NONE = -1
    UNLABELLED = -2


cdef struct Node:
    uint64_t key  # a hash that names the node on every rank
    uint64_t site_key  # the same for its site
    int first  # the lower end of the edge whose midpoint it is
    int second  # the higher end
    int head  # The midpoints whose higher end is this node are a linked list, which starts here.
    int next
    int label  # its only phase, or MIXED
    uint8_t level  # the coarsest level that has it
    uint8_t tags
    uint8_t wanted  # the level of the cells that it asks for around it, as far as their roots allow
    uint8_t needed  # the level that they must have, so that neighbouring leaves differ by at most one level
    uint8_t hint  # the highest level of those midpoints of its edges that matter. It spares most searches for them.
    uint8_t used  # whether it is a corner of some cell, on any rank


cdef struct Cell:
    int corner[4]
    int child  # the first of its children, which follow one another
    int root
    uint8_t level
    uint8_t is_split
    uint8_t hanging  # a bit for each edge whose midpoint is used, in the order of ``_sort_corners``


NODE = np.dtype(
    [(name, "u8") for name in ("key", "site_key")]
    + [(name, "i4") for name in ("first", "second", "head", "next", "label")]
    + [(name, "u1") for name in ("level", "tags", "wanted", "needed", "hint", "used")],
    align=True,
)
CELL = np.dtype(
    [("corner", "i4", 4), ("child", "i4"), ("root", "i4"), ("level", "u1"), ("is_split", "u1"), ("hanging", "u1")],
    align=True,
)


cdef inline uint64_t _mix(uint64_t bits) noexcept nogil:
    """Return the SplitMix64 hash."""
    bits += 0x9E3779B97F4A7C15ULL
    bits = (bits ^ (bits >> 30)) * 0xBF58476D1CE4E5B9ULL
    bits = (bits ^ (bits >> 27)) * 0x94D049BB133111EBULL
    return bits ^ (bits >> 31)


cdef _enlarge(array, Py_ssize_t length):
    """Return a copy of an array of records, with zeros up to this length."""
    if length >= 2**31:
        raise MemoryError
    result = np.zeros(length, dtype=array.dtype)
    result.view(np.uint8)[:array.nbytes] = array.view(np.uint8)
    return result


@cython.final
cdef class Forest:
    """A forest has the cells of all levels, and their nodes. The ends of an edge come before its midpoint."""

    cdef object _nodes, _cells
    cdef Node[::1] node
    cdef Cell[::1] cell
    cdef int n_nodes, n_cells, n_roots, n_corners, n_edges, n_children
    cdef int[6][2] edge
    cdef const int[:, ::1] children
    cdef Py_ssize_t position  # in the array that a traversal reads or writes

    def __init__(self, const int[:, ::1] roots, const int[::1] numbers, const int[::1] sites, const uint8_t[::1] tags,
                 const int[:, ::1] children, const uint8_t[::1] flags):
        """Grow the trees that ``flags`` describe, as ``encode`` gives them.

        ``roots`` has indices of nodes, for each of which ``numbers`` and ``sites`` say what it is in the coarse mesh.
        ``children`` is the pattern of regular refinement, with a last column for each child's orientation.
        """
        cdef int a, b, root
        self.n_roots = roots.shape[0]
        self.n_corners = roots.shape[1]
        self.children = children
        self.n_children = children.shape[0]
        for a in range(self.n_corners):
            for b in range(a + 1, self.n_corners):
                self.edge[self.n_edges][:] = [a, b]
                self.n_edges += 1

        self._nodes = np.zeros(numbers.shape[0] + flags.shape[0] // (self.n_corners - 1) + 64, dtype=NODE)
        self._cells = np.zeros(flags.shape[0] * 5 // 4 + 64, dtype=CELL)
        self.node = self._nodes
        self.cell = self._cells
        self.n_nodes = numbers.shape[0]
        for a in range(self.n_nodes):
            self.node[a] = Node(_mix(numbers[a]), _mix(sites[a]), a, a, NONE, NONE, 0, 0, tags[a], 0, 0, 0, 1)
        for root in range(self.n_roots):
            for a in range(self.n_corners):
                self.cell[root].corner[a] = roots[root, a]
            self._add_cell(root, 0)
        for root in range(self.n_roots):
            self._decode(root, flags)

    @property
    def nodes(self):
        """Return a view of the nodes' records, which holds until the forest grows."""
        return self._nodes[:self.n_nodes]

    cdef inline int _find(self, int a, int b) except -2:
        """Return the midpoint of an edge, or NONE."""
        cdef int middle = self.node[max(a, b)].head
        while middle != NONE and self.node[middle].first != min(a, b):
            middle = self.node[middle].next
        return middle

    cdef int _midpoint(self, int a, int b, int level) except -1:
        """Return the midpoint of an edge of a cell of this level, and add it if it is new."""
        cdef int middle = self._find(a, b)
        if middle != NONE:
            return middle
        if self.n_nodes == self.node.shape[0]:
            self._nodes = _enlarge(self._nodes, 2 * <Py_ssize_t>self.n_nodes)
            self.node = self._nodes

        middle = self.n_nodes
        self.n_nodes += 1
        cdef Node* new = &self.node[middle]
        cdef Node* low = &self.node[min(a, b)]
        cdef Node* high = &self.node[max(a, b)]
        new.key = _mix(low.key + high.key)
        new.site_key = _mix(low.site_key + high.site_key)
        new.first = min(a, b)
        new.second = max(a, b)
        new.head = NONE
        new.next = high.head
        high.head = middle
        new.level = level + 1
        new.tags = low.tags & high.tags
        new.label = low.label if low.label == high.label else MIXED
        if new.label == MIXED:
            new.wanted = FINEST
            self._give_hint(middle)
        return middle

    cdef inline int _give_hint(self, int middle) except -1:
        cdef Node* node = &self.node[middle]
        self.node[node.first].hint = max(self.node[node.first].hint, node.level)
        self.node[node.second].hint = max(self.node[node.second].hint, node.level)
        return 0

    cdef inline int _hinted_midpoint(self, int a, int b, int level) except -2:
        """Return the midpoint of an edge of a cell of this level, or NONE if there is none that matters."""
        if self.node[a].hint > level and self.node[b].hint > level:
            return self._find(a, b)
        return NONE

    cdef inline int _add_cell(self, int root, int level) except -1:
        """Complete the next cell, whose corners are set.

        An edge that is shared gets its midpoint at once, through which the other side can ask for a split.
        """
        cdef Cell* cell = &self.cell[self.n_cells]
        cdef int k, a, b
        self.n_cells += 1
        cell.child = NONE
        cell.root = root
        cell.level = level
        for k in range(self.n_edges):
            a = cell.corner[self.edge[k][0]]
            b = cell.corner[self.edge[k][1]]
            if self.node[a].tags & self.node[b].tags & SHARED:
                self._midpoint(a, b, level)
        return 0

    cdef int _split(self, int index) except -1:
        """Mark a cell as split, and add its children unless it has had them before."""
        cdef int[10] local
        cdef int k, child
        self.cell[index].is_split = True
        if self.cell[index].child != NONE:
            return 0
        if self.n_cells + self.n_children > self.cell.shape[0]:
            self._cells = _enlarge(self._cells, 2 * <Py_ssize_t>self.n_cells)
            self.cell = self._cells

        cdef Cell* cell = &self.cell[index]
        cell.child = self.n_cells
        for k in range(self.n_corners):
            local[k] = cell.corner[k]
        for k in range(self.n_edges):
            local[self.n_corners + k] = self._midpoint(local[self.edge[k][0]], local[self.edge[k][1]], cell.level)
            self.node[local[self.n_corners + k]].used = True
        for child in range(self.n_children):
            for k in range(self.n_corners):
                self.cell[self.n_cells].corner[k] = local[self.children[child, k]]
            self._add_cell(cell.root, cell.level + 1)
        return 0

    cdef int _decode(self, int index, const uint8_t[::1] flags) except -1:
        cdef int child
        if self.position == flags.shape[0]:
            raise ValueError("the flags end within a tree")
        self.position += 1
        if flags[self.position - 1]:
            self._split(index)
            for child in range(self.n_children):
                self._decode(self.cell[index].child + child, flags)
        return 0

    def encode(self):
        """Return whether each cell is split, tree by tree and depth first; and the number of cells in each tree."""
        flags = np.empty(self.n_cells, dtype=np.uint8)
        ends = np.zeros(self.n_roots + 1, dtype=np.int64)
        cdef uint8_t[::1] flag = flags
        cdef long long[::1] end = ends
        cdef int root
        self.position = 0
        for root in range(self.n_roots):
            self._encode(root, flag)
            end[root + 1] = self.position
        return flags[:self.position].copy(), np.diff(ends)

    cdef int _encode(self, int index, uint8_t[::1] flags) except -1:
        cdef int child
        flags[self.position] = self.cell[index].is_split
        self.position += 1
        if self.cell[index].is_split:
            for child in range(self.n_children):
                self._encode(self.cell[index].child + child, flags)
        return 0

    def set_labels(self, const int[::1] nodes, const int[::1] labels):
        """Label these nodes, which must include the roots' corners. Any other node gets what its edge's ends share."""
        cdef Py_ssize_t k
        cdef Node* node
        for k in range(self.n_nodes):
            self.node[k].label = UNLABELLED
        for k in range(nodes.shape[0]):
            self.node[nodes[k]].label = labels[k]
            if labels[k] == MIXED:
                self.node[nodes[k]].wanted = FINEST
        for k in range(self.n_nodes):
            node = &self.node[k]
            if node.label == UNLABELLED:
                node.label = self.node[node.first].label
                if node.label != self.node[node.second].label:
                    node.label = MIXED

    def merge_all(self):
        """Undo every split. The cells stay, with the labels of their nodes, and may be split again."""
        self._cells["is_split"][:self.n_cells] = False

    def split_as_wanted(self, const uint8_t[:, ::1] levels):
        """Split cells until no node asks for more, and return whether any was split.

        ``levels`` has a row for each root: the level that its cells have everywhere, that at curved edges and faces,
        and its finest, which they have where labels differ or are mixed.
        """
        cdef int index, k, level, corner
        cdef bint has_split = False
        cdef bint may_split_more = True
        for k in range(self.n_nodes):
            if self.node[k].wanted or self.node[k].needed:
                self._give_hint(k)

        while may_split_more:
            may_split_more = False
            # A split asks for others on coarser levels, which mostly come earlier.
            for index in range(self.n_cells - 1, -1, -1):
                if self.cell[index].is_split or not self._must_split(&self.cell[index], levels):
                    continue
                self._split(index)
                has_split = may_split_more = True
                level = self.cell[index].level
                for k in range(self.n_corners):
                    corner = self.cell[index].corner[k]
                    if self.node[corner].needed < level:
                        self.node[corner].needed = level
                        self._give_hint(corner)
        return has_split

    cdef inline int _must_split(self, const Cell* cell, const uint8_t[:, ::1] levels) except -1:
        cdef int level = cell.level
        cdef bint may_be_wanted = level < levels[cell.root, 2]
        cdef const Node* node
        cdef int k, middle
        cdef int n_hints = 0
        if level < levels[cell.root, 0]:
            return True
        for k in range(self.n_corners):
            node = &self.node[cell.corner[k]]
            if node.needed > level:
                return True
            if may_be_wanted and (node.wanted > level or node.label != self.node[cell.corner[0]].label):
                return True
            if node.tags & CURVED and level < levels[cell.root, 1]:
                return True
            n_hints += node.hint > level
        if n_hints < 2:
            return False
        for k in range(self.n_edges):
            middle = self._hinted_midpoint(cell.corner[self.edge[k][0]], cell.corner[self.edge[k][1]], level)
            if middle == NONE:
                continue
            if self.node[middle].needed > level or (may_be_wanted and self.node[middle].wanted > level):
                return True
        return False

    def add_layer(self, const uint8_t[:, ::1] levels):
        """Let all corners of a cell of the finest level want that level, if one does or if their labels differ."""
        cdef uint8_t[::1] is_reached = np.zeros(self.n_nodes, dtype=np.uint8)
        cdef const Cell* cell
        cdef const Node* node
        cdef int index, k, other
        for index in range(self.n_cells):
            cell = &self.cell[index]
            if cell.level != levels[cell.root, 2]:
                continue
            for k in range(self.n_corners):
                node = &self.node[cell.corner[k]]
                if node.wanted == FINEST or node.label != self.node[cell.corner[0]].label:
                    for other in range(self.n_corners):
                        is_reached[cell.corner[other]] = True
                    break
        for k in range(self.n_nodes):
            if is_reached[k]:
                self.node[k].wanted = FINEST

    def find_nodes_in(self, Forest other):
        """Return the index that each node has in another forest on the same roots, or −1 if it has none."""
        result = np.full(self.n_nodes, NONE, dtype=np.int32)
        cdef int[::1] index = result
        cdef const Node* node
        cdef int k
        for k in range(self.n_nodes):
            node = &self.node[k]
            if node.level == 0:
                index[k] = k
            elif index[node.first] != NONE and index[node.second] != NONE:
                index[k] = other._find(index[node.first], index[node.second])
        return result

    cdef inline int _sort_corners(self, const Cell* cell, int* local) except 0:
        """List a cell's corners by their sites' keys, on which its neighbours agree. Return the permutation's sign."""
        cdef int sign = 1
        cdef int k, place
        for k in range(self.n_corners):
            place = k
            while place > 0 and self.node[local[place - 1]].site_key > self.node[cell.corner[k]].site_key:
                local[place] = local[place - 1]
                place -= 1
                sign = -sign
            local[place] = cell.corner[k]
        return sign

    cdef inline int _find_hanging(self, int* local, int level) except -1:
        """Fill in the local nodes that follow the corners, and return a bit for each midpoint that is used."""
        cdef int hanging = 0
        cdef int k, middle
        for k in range(self.n_edges):
            middle = self._hinted_midpoint(local[self.edge[k][0]], local[self.edge[k][1]], level)
            local[self.n_corners + k] = middle
            if middle != NONE and self.node[middle].used:
                hanging |= 1 << k
        return hanging

    def conform(self, const int[::1] starts, const int[:, ::1] closures, const signed char[::1] signs,
                const uint8_t[::1] finest):
        """Return the conforming mesh of the leaves: its cells, its nodes, and whether each node is on a coarse cell.

        A leaf whose hanging nodes have the bits h is cut into ``closures[starts[h]:starts[h + 1]]``. The cells come
        depth first, and the nodes as those first use them. Every cell has a positive orientation, if ``signs`` are
        those of the roots. A cell is coarse if its level is below its root's ``finest``.
        """
        cdef Cell* cell
        cdef int[10] local
        cdef int index, k, n_hints
        cdef Py_ssize_t n_simplices = 0
        for k in range(self.n_nodes):
            if self.node[k].used:
                self._give_hint(k)
        for index in range(self.n_cells):
            cell = &self.cell[index]
            if cell.is_split:
                continue
            n_hints = 0
            for k in range(self.n_corners):
                n_hints += self.node[cell.corner[k]].hint > cell.level
            if n_hints > 1:
                self._sort_corners(cell, local)
                cell.hanging = self._find_hanging(local, cell.level)
            n_simplices += starts[cell.hanging + 1] - starts[cell.hanging]

        cdef _Output output = _Output(n_simplices, self.n_corners, self.n_nodes)
        output.starts = starts
        output.closures = closures
        for index in range(self.n_roots):
            self._emit(index, signs[index], finest[index], output)
        used = slice(output.n_nodes)
        return np.asarray(output.cells), np.asarray(output.nodes)[used], np.asarray(output.is_coarse)[used].view(bool)

    cdef int _emit(self, int index, int sign, int finest, _Output output) except -1:
        """Append the simplices of a cell's leaves."""
        cdef const Cell* cell = &self.cell[index]
        cdef int[10] local
        cdef int[4] simplex
        cdef int k, piece
        if cell.is_split:
            for k in range(self.n_children):
                self._emit(cell.child + k, sign * self.children[k, self.n_corners], finest, output)
        elif not cell.hanging:
            output.append(cell.corner, sign, cell.level < finest)
        else:
            sign *= self._sort_corners(cell, local)
            self._find_hanging(local, cell.level)
            for piece in range(output.starts[cell.hanging], output.starts[cell.hanging + 1]):
                for k in range(self.n_corners):
                    simplex[k] = local[output.closures[piece, k]]
                output.append(simplex, sign * output.closures[piece, self.n_corners], cell.level < finest)
        return 0


@cython.final
cdef class _Output:
    """The conforming mesh while it is written, and the patterns that it is made from."""

    cdef const int[::1] starts
    cdef const int[:, ::1] closures
    cdef int[:, ::1] cells
    cdef int[::1] nodes  # the forest's index of each node
    cdef int[::1] number  # the inverse of that
    cdef uint8_t[::1] is_coarse
    cdef Py_ssize_t n_cells
    cdef int n_nodes

    def __init__(self, Py_ssize_t n_cells, int n_corners, int max_nodes):
        self.cells = np.empty((n_cells, n_corners), dtype=np.int32)
        self.nodes = np.empty(max_nodes, dtype=np.int32)
        self.number = np.full(max_nodes, NONE, dtype=np.int32)
        self.is_coarse = np.zeros(max_nodes, dtype=np.uint8)

    cdef int append(self, const int* corners, int sign, bint is_coarse) except -1:
        """Append a simplex. If its sign is negative, its first two corners are swapped."""
        cdef int k, node
        for k in range(self.cells.shape[1]):
            node = corners[1 - k if k < 2 and sign < 0 else k]
            if self.number[node] == NONE:
                self.number[node] = self.n_nodes
                self.nodes[self.n_nodes] = node
                self.n_nodes += 1
            self.cells[self.n_cells, k] = self.number[node]
            self.is_coarse[self.number[node]] |= is_coarse
        self.n_cells += 1
        return 0
