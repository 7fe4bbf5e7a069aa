"""Users' files to arrays: tables, gridded formats, and moving a map to another grid."""
