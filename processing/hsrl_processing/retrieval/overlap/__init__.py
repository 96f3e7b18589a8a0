"""The overlap function: measured in a block by either method, and followed over many blocks."""
