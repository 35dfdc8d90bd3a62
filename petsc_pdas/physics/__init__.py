"""Every question about a pair of phases, and about walls, crystals and units.

``Boundaries`` holds what the user said, and is what a checkpoint stores. ``Pairs`` is made from it, and is what a run
asks: what is this pair's tension, this node's drag, this state's energy? The laws themselves are compiled, in
``kernels/physics/laws.pyx``.
"""
