"""The objective of terms whose gradients have a closed form, and its certificate."""
