"""From a model to what compiled code needs: a plan, the shape of a row, tables and generated formulas.

All of it is decided before a replicate starts and shared by all replicates. Nothing writes `Tables` later.
The generated source and the tables of whole numbers depend on the model's structure and not on its numbers,
so changing a number reuses the compiled code.
"""
