"""Newton's method, for terms whose gradients have a closed form."""
