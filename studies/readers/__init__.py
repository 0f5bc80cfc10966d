"""Matrices and vectors from users' files. docs/matrix-files.md lists the formats."""

from studies.readers.collection import locate
from studies.readers.errors import ReadError
from studies.readers.read import read_matrix, read_system, read_vector
from studies.readers.text import decode_text

__all__ = ["ReadError", "decode_text", "locate", "read_matrix", "read_system", "read_vector"]
