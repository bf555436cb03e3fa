"""What the burns must achieve: the quantities that a goal can fix, and targets made of them."""
