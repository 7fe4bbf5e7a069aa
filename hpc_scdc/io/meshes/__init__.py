"""Values on unstructured meshes and on nested boxes, and how they are put on a regular grid."""
