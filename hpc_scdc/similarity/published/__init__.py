"""The Siamese network as published: a classifier of pairs (section 4.2 and supplement C)."""
