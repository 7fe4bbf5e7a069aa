"""The Siamese network, its pairs and its training (section 4.2 of the paper)."""
