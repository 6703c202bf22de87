"""The fits of a model's optional parts, such as its decay, its groups and its costs."""
