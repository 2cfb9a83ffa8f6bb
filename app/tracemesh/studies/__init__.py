"""The studies of `tracemesh reproduce`, which set our figures beside the paper's."""
