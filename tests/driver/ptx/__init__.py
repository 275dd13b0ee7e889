"""From the PTX that NVRTC writes to C, with a statement for each instruction.

`parser` reads the text and `module` writes the C around the instructions. `control`, `moves`,
`warps`, `floats` and `integers` each translate a family of them, through `operands`. An
instruction that none of them knows is an error.
"""
