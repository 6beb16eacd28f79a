"""From the relaxation to an exact design and its proof."""
