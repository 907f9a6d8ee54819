"""The likelihood of a mixture of classes, its starting values and its search."""
