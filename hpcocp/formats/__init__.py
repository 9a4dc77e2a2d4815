"""Other programs' files of meshes and fields."""
