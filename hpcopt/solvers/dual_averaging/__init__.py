"""What `asyncada`, `delayed-da` and `hedgehog` share: a sum z of gradients, and maps from it to an iterate."""
