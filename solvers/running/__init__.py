"""A system and settings go in; finished runs come out, made up to eight side by side."""
